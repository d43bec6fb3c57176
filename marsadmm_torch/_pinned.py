"""Finds a point of a manifold near `target` that keeps target's `pinned` entries exactly.

Where there is none, the columns or points in the way fall back on the iterate x.
"""

from collections.abc import Callable

import geoopt
import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._tensors import identity_like

Projection = Callable[[Tensor, Tensor, Tensor], Tensor]

_NEWTON_STEPS = 60
_CG_STEPS = 100
_ALTERNATIONS = 1000


def pinned_sphere(x: Tensor, target: Tensor, pinned: Tensor) -> Tensor:
    free = target * ~pinned
    room = 1 - (target - free).square().sum(-1, keepdim=True)
    length = vector_norm(free, dim=-1, keepdim=True)
    point = torch.where(pinned, target, free / length * room.sqrt())
    possible = (length > 0) & (room >= 0)
    return torch.where(possible, point, x / vector_norm(x, dim=-1, keepdim=True))


def pinned_generic(manifold: geoopt.Manifold, x: Tensor, target: Tensor, pinned: Tensor) -> Tensor:
    """Alternating projections."""
    tolerance = 10 * torch.finfo(x.dtype).eps
    point = target
    for _ in range(_ALTERNATIONS):
        projected = manifold.projx(point.clone())
        if not projected.isfinite().all():
            break
        point = torch.where(pinned, target, projected)
        if (point - projected).abs().max() <= tolerance * projected.abs().max():
            # A zero may lie on the boundary, from which the manifold cannot step (Birkhoff).
            onward = manifold.retr(point, torch.zeros_like(point))
            if manifold.check_point_on_manifold(point) and onward.isfinite().all():
                return point
            break
    return x


def pinned_stiefel(x: Tensor, target: Tensor, pinned: Tensor) -> Tensor:
    if x.ndim > 2:
        return torch.stack([pinned_stiefel(*matrices) for matrices in zip(x, target, pinned)])
    device = "cpu" if x.device.type == "mps" else x.device  # MPS has no float64
    iterate, point = x.to(device).double(), target.to(device).double()
    free = ~pinned.to(device)
    tolerance = max(torch.finfo(x.dtype).eps, 2e-13)
    released = torch.zeros_like(free[0])
    release = ~free.any(0)
    while True:
        released |= release
        point, free = torch.where(release, iterate, point), free | release
        point, errors = _orthonormalize(point, free, tolerance)
        if vector_norm(errors) <= tolerance:
            return point.to(x)
        if released.all():
            return geoopt.EuclideanStiefel().projx(iterate).to(x)
        # Give up the zeros of the worst columns, twice as many each time.
        count = min(max(1, int(released.sum())), int((~released).sum()))
        release = torch.zeros_like(released)
        release[errors.masked_fill(released, -1).topk(count).indices] = True


def _orthonormalize(x: Tensor, free: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Levenberg-Marquardt on X'X = I over the free entries. Also returns each column's error."""
    mask = free.to(x.dtype)
    residual = _residual(x)
    errors = [float(vector_norm(residual))]
    damping = 1e-2
    for _ in range(_NEWTON_STEPS):
        if errors[-1] <= tolerance or (len(errors) > 12 and errors[-1] > 0.8 * errors[-12]):
            break
        multiplier = _solve(x, mask, residual, damping * float(residual.abs().max()))
        trial = x - mask * (x @ multiplier)
        trial_residual = _residual(trial)
        error = float(vector_norm(trial_residual))
        if error < errors[-1]:
            x, residual, damping = trial, trial_residual, max(damping / 3, 1e-4)
        else:
            damping *= 10
        errors.append(min(errors[-1], error))
    return x, vector_norm(residual, dim=0)


def _residual(x: Tensor) -> Tensor:
    gram = x.mT @ x
    return (gram + gram.mT) / 2 - identity_like(gram)


def _solve(x: Tensor, mask: Tensor, residual: Tensor, damping: float) -> Tensor:
    """The symmetric S with 2 sym(X'(mask * X S)) + damping S = residual.

    Preconditioned conjugate gradients: the p^2 x p^2 system is never formed.
    """
    overlap = x.square().mT @ mask
    diagonal = overlap + overlap.mT + damping
    solution = torch.zeros_like(residual)
    search = residual / diagonal
    alignment = (residual * search).sum()
    goal = 1e-4 * alignment
    for _ in range(_CG_STEPS):
        half = x.mT @ (x @ search).mul_(mask)
        image = half + half.mT + damping * search
        length = alignment / (search * image).sum()
        solution += length * search
        residual = residual - length * image
        preconditioned = residual / diagonal
        previous, alignment = alignment, (residual * preconditioned).sum()
        if not alignment > goal:
            break
        search = preconditioned + alignment / previous * search
    return solution
