"""Pymanopt's solvers, on its PyTorch back end."""

import time
from typing import NamedTuple

import geoopt
import pymanopt
import torch

from ..problems.field import Instance

SOLVERS = ("TrustRegions", "ConjugateGradient", "SteepestDescent")


class Answer(NamedTuple):
    x: torch.Tensor
    seconds: float
    gradient: float  # its norm


def solve(instance: Instance, solver: str, goal: float, max_seconds: float) -> Answer:
    """Until the Riemannian gradient's norm is `goal`."""
    shape, kinds = instance.start.shape, pymanopt.manifolds
    if isinstance(instance.manifold, geoopt.SymmetricPositiveDefinite):
        manifold = kinds.SymmetricPositiveDefinite(shape[0])
    else:
        manifold = kinds.Stiefel(*shape) if len(shape) == 2 else kinds.Sphere(*shape)

    @pymanopt.function.pytorch(manifold)
    def cost(x: torch.Tensor) -> torch.Tensor:
        return instance.value(x)

    optimizer = getattr(pymanopt.optimizers, solver)(
        min_gradient_norm=goal,
        min_step_size=1e-16,
        max_iterations=10**6,
        max_cost_evaluations=10**7,
        max_time=max_seconds,
        verbosity=0,
    )
    began = time.perf_counter()
    found = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=instance.start.numpy())
    return Answer(torch.from_numpy(found.point), time.perf_counter() - began, found.gradient_norm)
