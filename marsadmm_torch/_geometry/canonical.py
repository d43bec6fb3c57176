"""geoopt.Stiefel(), the canonical one."""

import math

import torch
from torch import Tensor
from torch.linalg import inv_ex, solve_ex

from .._tensors import Coefficient, identity_like
from .stiefel import SAFE_LENGTH, Stiefel, householder_q, subtract_product_

_LARGEST_DRIFT = 1e-4


class CanonicalStiefel(Stiefel):
    """X of shape (..., n, p) with X'X = I, in O(n p^2).

    Gradient U - X U'X. Retraction and transport multiply by the Cayley rotation
    (I - W/2)^-1 (I + W/2), where W = U X' - X U'.
    """

    transports_by_projection = False
    gain = 4.0  # the gradient doubles a rotation within span(X), and W doubles it again
    transposed_share = 1.0  # s in U - X ((1 - s) X'U + s U'X)

    def gradient_(self, x: Tensor, u: Tensor) -> Tensor:
        inner = x.mT @ u
        return subtract_product_(u, x, inner.lerp(inner.mT, self.transposed_share), 1.0)

    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        self._arrive_(x, _rotate(x, u * scale, x, length), length)

    def retract_with_(
        self, x: Tensor, u: Tensor, scale: Coefficient, length: float, v: Tensor
    ) -> Tensor:
        moved, carried = _rotate(x, u * scale, torch.cat([x, v], -1), length).chunk(2, -1)
        self._arrive_(x, moved, length)
        return v.copy_(carried)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        # The rotation that took X to Y is that of U = 2 Y (I + X'Y)^-1, so no step is stored.
        overlap = start.mT @ end
        u = solve_ex(identity_like(overlap) + overlap, 2 * end, left=False).result
        return _rotate(start, u, v, math.inf)

    def _arrive_(self, x: Tensor, moved: Tensor, length: float) -> None:
        if x.dtype == torch.float64:  # its drift is negligible, and the iterates stay geoopt's
            x.copy_(moved)
        elif length > SAFE_LENGTH:
            x.copy_(householder_q(moved))
        else:
            _settle_(x, moved)


class LevelCanonicalStiefel(CanonicalStiefel):
    """The Cayley retraction with a gradient scaled so that X moves along U - X sym(X'U)."""

    gain = 1.0
    transposed_share = 0.25

    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        if length > SAFE_LENGTH:
            return super().retract_(x, u, scale, length)
        # Taking X'X = I as exact, U = X K + N moves X to (2 X + N) (I - K + N'N / 4)^-1 - X.
        step = u * scale
        skew = x.mT @ step
        across = subtract_product_(step, x, skew, 1.0)
        system = (identity_like(skew) - skew).add_(across.mT @ across, alpha=0.25)
        _settle_(x, (across.add_(x, alpha=2) @ inv_ex(system).inverse).sub_(x))


def _settle_(x: Tensor, moved: Tensor) -> None:
    """Rotations never undo rounding errors; one Newton step towards X'X = I does."""
    gram = moved.mT @ moved
    drift = gram.sub_(identity_like(gram)).clamp_(-_LARGEST_DRIFT, _LARGEST_DRIFT)
    subtract_product_(x.copy_(moved), moved, drift, 0.5)


def _rotate(x: Tensor, u: Tensor, v: Tensor, length: float) -> Tensor:
    n, p = x.shape[-2:]
    if n <= 2 * p:
        return v + _cayley_change(x, u, v)
    basis = torch.cat([x, u], -1)
    if length > SAFE_LENGTH:
        # An orthonormal basis of span(X, U) keeps the small problem well conditioned.
        q, r = torch.linalg.qr(basis)
        return v + q @ _cayley_change(r[..., :p], r[..., p:], q.mT @ v)
    # Woodbury's identity, with W = [X U] [-U X]'.
    dual_basis = torch.cat([-u, x], -1).mT
    inner = dual_basis @ basis
    system = identity_like(inner).sub(inner, alpha=0.5)
    return v + basis @ solve_ex(system, dual_basis @ v).result


def _cayley_change(x: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """(rotation - I) v = 2 ((I - W/2)^-1 v - v), with W formed in full."""
    outer = u @ x.mT
    system = identity_like(outer).sub(outer - outer.mT, alpha=0.5)
    return 2 * (solve_ex(system, v).result - v)
