"""geoopt.EuclideanStiefel."""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from .._tensors import Coefficient, add_scaled, identity_like
from .base import Geometry

# For a tangent step no longer than this, Z'Z = I + U'U has a condition number of at most 17.
SAFE_LENGTH = 4.0


def subtract_product_(u: Tensor, x: Tensor, square: Tensor, scale: float) -> Tensor:
    """u - scale * x @ square, written into u."""
    if x.ndim == 2:
        return u.addmm_(x, square, alpha=-scale)
    return u.sub_(x @ square, alpha=scale)


class Stiefel(Geometry):
    """X of shape (..., n, p) with X'X = I, in O(n p^2).

    Gradient U - X sym(X'U). Retraction: the Q of Z = X + U = QR, R's diagonal positive.
    """

    needs_length = True

    def gradient_(self, x: Tensor, u: Tensor) -> Tensor:
        inner = x.mT @ u
        return subtract_product_(u, x, inner + inner.mT, 0.5)

    def shedding_gradient_(self, x: Tensor, u: Tensor, v: Tensor, rate: float) -> Tensor:
        inner = x.mT @ u
        twice_normal = x @ (inner + inner.mT)
        v.sub_(twice_normal, alpha=rate / 2)
        return u.sub_(twice_normal, alpha=0.5)

    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        z = add_scaled(x, u, scale)
        if length > SAFE_LENGTH:
            q, r = torch.linalg.qr(z)
            x.copy_(torch.where(r.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0, -q, q))
            return
        r = cholesky_ex(z.mT @ z).L.mT
        if z.ndim == 2 and len(z) > 2 * len(r):
            # R is well conditioned, and a product is much faster than a solve for many rows.
            torch.mm(z, solve_triangular(r, identity_like(r), upper=True), out=x)
        else:
            x.copy_(solve_triangular(r, z, upper=True, left=False))

    def violation(self, x: Tensor) -> Tensor:
        gram = x.mT @ x
        return gram - identity_like(gram)
