"""The paper's three optimality residuals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._blocks import Block
from ._estimators import estimator_of
from ._tensors import Group
from ._terms import Term


class KKTResiduals(NamedTuple):
    """Norms over all parameters; all three are zero at a stationary point."""

    stationarity: float  # |grad F(x) - P(A' lambda_bar)|
    subgradient: float  # the distance from -lambda_bar to the subdifferential of g at y
    feasibility: float  # |A x - y|


def residuals(group: Group, block: Block, from_estimate: bool) -> KKTResiduals:
    """For one parameter, from the running estimate if asked and there is one, else from .grad."""
    x, state = block.point(), block.states[0]
    gradient = estimator_of(group).recall(block, x) if from_estimate else None
    if gradient is None and block.params[0].grad is not None:
        gradient = block.geometry.gradient_(x, block.gradient() + group["weight_decay"] * x)
    if gradient is None:
        if from_estimate:
            raise RuntimeError("there is no running gradient estimate: pass kkt() a closure")
        gradient = torch.zeros_like(x)

    subgradient = feasibility = 0.0
    for term in block.terms:
        image = term.operator.apply(x)
        y = block.load(term.auxiliary_key, image, zero_default=True)
        # lambda_bar = lambda_previous - rho (A x - y), and lambda has already moved by beta.
        rest = (state.get("rho", 0.0) - float(state.get("beta", 0))) * term.factor
        dual_bar = block.load(term.dual_key, image, zero_default=True) - rest * (image - y)
        gradient = gradient - block.geometry.gradient_(x, term.operator.adjoint(dual_bar).clone())
        distance = _subdifferential_distance(term, float(group["penalty_weight"]), y, -dual_bar)
        subgradient = math.hypot(subgradient, distance)
        feasibility = math.hypot(feasibility, vector_norm(image - y))
    return KKTResiduals(float(vector_norm(gradient)), subgradient, feasibility)


def _subdifferential_distance(term: Term, weight: float, y: Tensor, w: Tensor) -> float:
    """|prox_(t g)(y + t w) - y| / t, which rises to the distance as t falls to 0."""
    ratio = float(vector_norm(y) or 1.0) / float(vector_norm(w) or 1.0)
    t = math.sqrt(torch.finfo(y.dtype).eps) * ratio
    return float(vector_norm(term.prox(y + t * w, t * weight) - y)) / t
