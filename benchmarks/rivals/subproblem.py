"""The proximal subproblem on the Stiefel manifold's tangent space, by semismooth Newton."""

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import softshrink

from marsadmm_torch._structure.pinned import solve_multiplier

_NEWTON_STEPS = 30
_HALVINGS = 20


def tangent_prox(
    x: Tensor, v: Tensor, gamma: float, mu: float, multiplier: Tensor, tolerance: float = 1e-2
) -> tuple[Tensor, Tensor]:
    """The tangent zeta that minimises <V, zeta> + |zeta|^2 / (2 gamma) + mu |X + zeta|_1.

    For a symmetric multiplier L, X + zeta(L) = prox(X - gamma (V - 2 X L)). Newton's method,
    started from `multiplier`, brings |X'zeta + zeta'X| under `tolerance` |zeta|. Returns zeta, L.
    """
    base = x - gamma * v
    rounding = 10 * torch.finfo(x.dtype).eps * x.shape[1] ** 0.5

    def evaluate(multiplier: Tensor) -> tuple[Tensor, Tensor, float]:
        point = softshrink(base.addmm(x, multiplier, alpha=2 * gamma), gamma * mu)
        half = x.T @ (point - x)
        residual = half + half.T
        return point, residual, float(vector_norm(residual))

    def merit(point: Tensor, multiplier: Tensor) -> Tensor:
        """A convex function of L whose gradient is the residual."""
        return point.square().sum() / (2 * gamma) - 2 * multiplier.trace()

    point, residual, error = evaluate(multiplier)
    for _ in range(_NEWTON_STEPS):
        if error <= max(tolerance * float(vector_norm(point - x)), rounding):
            break
        active = (point != 0).to(x.dtype)
        step = solve_multiplier(x, active, residual, 0.2 * min(error, 1.0)) / (2 * gamma)
        for _ in range(_HALVINGS):
            trial = multiplier - step
            new = evaluate(trial)
            if new[2] < 0.9 * error or merit(new[0], trial) < merit(point, multiplier):
                break
            step = step / 2
        else:
            break
        multiplier, (point, residual, error) = trial, new
    return point - x, multiplier
