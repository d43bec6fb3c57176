"""geoopt.Stiefel(), the canonical one."""

import torch
from torch import Tensor
from torch.linalg import solve_ex

from .._tensors import factorable, identity_like
from .base import CANONICAL
from .stiefel import Stiefel, householder_q

_LARGEST_DRIFT = 1e-4


class CanonicalStiefel(Stiefel):
    """X of shape (..., n, p) with X'X = I, in O(n p^2).

    Gradient U - X U'X. Retraction and transport multiply by the Cayley rotation
    (I - W/2)^-1 (I + W/2), where W = U X' - X U'.
    """

    compiled = CANONICAL
    rotates_by_cayley = True
    transports_by_projection = False
    gain = 4.0  # the gradient doubles a rotation within span(X), and W doubles it again

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (u.mT @ x)

    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        return _settle(_rotate(x, u, x, careful), careful)

    def retract_with(self, x: Tensor, u: Tensor, v: Tensor, careful: bool) -> tuple[Tensor, Tensor]:
        moved, carried = _rotate(x, u, torch.cat([x, v], -1), careful).chunk(2, -1)
        return _settle(moved, careful), carried

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        # The rotation that took X to Y is that of U = 2 Y (I + X'Y)^-1, so no step is stored.
        overlap = end.mT @ start
        u = _solve(identity_like(overlap) + overlap, 2 * end.mT).mT
        return _rotate(start, u, v, careful=False)


def _solve(a: Tensor, b: Tensor) -> Tensor:
    return solve_ex(a.contiguous(), b.contiguous()).result


def _settle(moved: Tensor, careful: bool) -> Tensor:
    """Rotations never undo an error in X'X = I. One Newton step undoes that of rounding."""
    if careful:
        return householder_q(moved)
    if moved.dtype == torch.float64:  # its drift is negligible, and the iterates stay geoopt's
        return moved
    gram = moved.mT @ moved
    drift = (gram - identity_like(gram)).clamp(-_LARGEST_DRIFT, _LARGEST_DRIFT)
    return moved.sub(moved @ drift, alpha=0.5)


def _rotate(x: Tensor, u: Tensor, v: Tensor, careful: bool) -> Tensor:
    n, p = x.shape[-2:]
    if n <= 2 * p:
        return v + _cayley_change(x, u, v)
    basis = torch.cat([x, u], -1)
    if careful:
        # An orthonormal basis of span(X, U) keeps the small problem well conditioned.
        q, r = (factor.to(x.device) for factor in torch.linalg.qr(factorable(basis)))
        return v + q @ _cayley_change(r[..., :p], r[..., p:], q.mT @ v)
    # Woodbury's identity, with W = [X U] [-U X]'.
    dual_basis = torch.cat([-u, x], -1).mT
    inner = dual_basis @ basis
    return v + basis @ _solve(identity_like(inner).sub(inner, alpha=0.5), dual_basis @ v)


def _cayley_change(x: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """(rotation - I) v = 2 ((I - W/2)^-1 v - v), with W formed in full."""
    outer = u @ x.mT
    return 2 * (_solve(identity_like(outer).sub(outer - outer.mT, alpha=0.5), v) - v)
