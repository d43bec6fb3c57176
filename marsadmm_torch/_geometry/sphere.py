"""geoopt.Sphere without a subspace."""

from torch import Tensor
from torch.linalg import vector_norm

from .._tensors import Coefficient, add_scaled_
from .base import Geometry


class Sphere(Geometry):
    """x of shape (..., n). Gradient u - <x, u> x, retraction (x + u) / |x + u|."""

    def gradient_(self, x: Tensor, u: Tensor) -> Tensor:
        return u.addcmul_(x, _inner(x, u), value=-1)

    def normal(self, x: Tensor, u: Tensor) -> Tensor:
        return _inner(x, u) * x

    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        add_scaled_(x, u, scale)
        x.div_(vector_norm(x, dim=-1, keepdim=True))

    def violation(self, x: Tensor) -> Tensor:
        return vector_norm(x, dim=-1, keepdim=True) - 1


def _inner(x: Tensor, u: Tensor) -> Tensor:
    return x.dot(u) if x.ndim == 1 else (x * u).sum(-1, keepdim=True)
