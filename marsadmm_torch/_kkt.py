"""The paper's three optimality residuals."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._finalize.auxiliary import auxiliary, dual, withstands
from ._finalize.centre import Centre
from ._penalties.terms import Term
from ._rules import ADAMW, PAPER
from ._rules.common import Options
from ._rules.given import summed_gain
from ._step.view import View
from ._structure.residuals import KKTResiduals, subgradient_residual
from ._tensors import STEPS


def residuals(view: View, from_estimate: bool) -> KKTResiduals:
    """For one parameter, from the running estimate if asked and there is one, else from .grad."""
    x, state, group, geometry = view.point(), view.state, view.group, view.geometry
    gradient = _estimate(view, x) if from_estimate else None
    if gradient is None and view.grad is not None:
        raw = view.grad.to_dense().to(x) * (-1 if group["maximize"] else 1)
        gradient = geometry.gradient(x, raw + Options(group).weight_decay * x)
    if gradient is None:
        if from_estimate:
            raise RuntimeError("there is no running gradient estimate: pass kkt() a closure")
        gradient = torch.zeros_like(x)

    subgradient = feasibility = 0.0
    held_zeros = torch.zeros_like(x, dtype=torch.bool)
    for term in view.terms:
        image, y = term.operator.apply(x), auxiliary(view, term, Centre(x))
        dual_bar = dual(view, term)
        if term.is_held(geometry, view.rule):
            if term.support_key in state:  # those zeros withstand any force
                held_zeros = held_zeros | (y == 0)
            dual_bar = torch.zeros_like(x)
        if term.auxiliary_key in state:
            # lambda_bar = lambda_previous - rho (A x - y), and lambda has already moved by beta.
            rest = (state.get("rho", 0.0) - float(state.get("beta", 0))) * term.factor(state)
            dual_bar = dual_bar - rest * (image - y)
        gradient = gradient - geometry.gradient(x, term.operator.pull_back(x, dual_bar))
        distance = _subdifferential_distance(term, float(group["penalty_weight"]), y, -dual_bar)
        subgradient = math.hypot(subgradient, distance)
        feasibility = math.hypot(feasibility, vector_norm(image - y))
    for term in view.terms:
        if term.is_held(geometry, view.rule) and not term.is_count:
            held_zeros = held_zeros | withstands(term, x, gradient)
    return KKTResiduals(float(vector_norm(gradient * ~held_zeros)), subgradient, feasibility)


def _estimate(view: View, x: Tensor) -> Tensor | None:
    """The running estimate of grad F, as a Riemannian gradient at x."""
    geometry, group = view.geometry, view.group
    if (v := view.load("force")) is not None:  # it includes the pull, whose average is -lambda
        pulling = [term for term in view.terms if term.dual_key in view.state]
        pulls = [geometry.gradient(x, t.operator.pull_back(x, dual(view, t))) for t in pulling]
        bias = 1 - float(group["betas"][0]) ** view.state[STEPS] if view.rule is ADAMW else 1
        return sum(pulls, v) / bias
    if (v := view.load("gradient_estimate")) is not None:
        if geometry.transports_by_projection or view.rule is not PAPER:
            return geometry.gradient(x, v)
        previous = view.load("previous")
        return v if previous is None else geometry.transport(previous, x, v)
    if group["momentum"] and (v := view.load("momentum_buffer")) is not None:
        return v / summed_gain(group["momentum"], group["dampening"])
    return None


def _subdifferential_distance(term: Term, weight: float, y: Tensor, w: Tensor) -> float:
    """A solution has no residual at any step, so that grows until the result is over rounding."""
    if term.is_count:  # with the zeros held where they are
        return float(vector_norm(w * (y != 0)))
    size, eps = float(vector_norm(y) or 1.0), torch.finfo(y.dtype).eps
    for power in (0.5, 0.25, 0.05):
        t = eps**power * size / float(vector_norm(w) or 1.0)
        moved = subgradient_residual(lambda u, step: term.prox(u, step * weight), y, w, t)
        if moved > 100 * eps * size:
            break
    return moved / t
