"""geoopt.EuclideanStiefel."""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from .._tensors import Coefficient, add_scaled, add_scaled_, identity_like
from .base import Geometry

# For a tangent step no longer than this, Z'Z = I + U'U has a condition number of at most 65.
SAFE_LENGTH = 8.0


def subtract_product_(u: Tensor, x: Tensor, square: Tensor, scale: float) -> Tensor:
    """u - scale * x @ square, written into u."""
    if x.ndim == 2:
        return u.addmm_(x, square, alpha=-scale)
    if x.ndim == 3:
        return u.baddbmm_(x, square, alpha=-scale)
    return u.sub_(x @ square, alpha=scale)


def householder_q(z: Tensor) -> Tensor:
    """The Q of Z = QR with R's diagonal positive, however ill-conditioned Z is."""
    q, r = torch.linalg.qr(z)
    return torch.where(r.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0, -q, q)


def _cholesky_r(z: Tensor) -> Tensor:
    return cholesky_ex(z.mT.matmul(z), upper=True)[0]


class Stiefel(Geometry):
    """X of shape (..., n, p) with X'X = I, in O(n p^2).

    Gradient U - X sym(X'U). Retraction: the Q of Z = X + U = QR, R's diagonal positive.
    """

    def gradient_(self, x: Tensor, u: Tensor) -> Tensor:
        inner = x.mT.matmul(u)
        return subtract_product_(u, x, inner.add(inner.mT), 0.5)

    def normal(self, x: Tensor, u: Tensor) -> Tensor:
        inner = x.mT @ u
        return x @ inner.lerp(inner.mT, 0.5)

    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        if length > SAFE_LENGTH:
            x.copy_(householder_q(add_scaled_(x, u, scale)))
        elif x.ndim <= 3 and x.size(-2) > 2 * x.size(-1):
            # R is well conditioned, and a product is much faster than a solve for many rows.
            z = add_scaled(x, u, scale)
            r = _cholesky_r(z)
            product = torch.mm if x.ndim == 2 else torch.bmm
            product(z, solve_triangular(r, identity_like(r), upper=True), out=x)
        else:
            z = add_scaled_(x, u, scale)
            solve_triangular(_cholesky_r(z), z, upper=True, left=False, out=x)

    def violation(self, x: Tensor) -> Tensor:
        gram = x.mT @ x
        return gram - identity_like(gram)
