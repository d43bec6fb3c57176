"""geoopt.Sphere without a subspace."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .base import SPHERE, Axes, Geometry


def nearest_unit(z: Tensor) -> Tensor:
    """z / |z| along the last dimension, however large or small. Zero becomes a constant vector."""
    largest = z.abs().amax(-1, keepdim=True)
    z = torch.where(largest == 0, 1.0, z / largest)
    return z / vector_norm(z, dim=-1, keepdim=True)


class Sphere(Geometry):
    """x of shape (..., n). Gradient u - <x, u> x, retraction (x + u) / |x + u|."""

    compiled = SPHERE
    holds_zeros = True
    safe_length = 1e3  # beyond it, rounding in the projection can outweigh x

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return u.addcmul(x, (x.conj() * u).real.sum(-1, keepdim=True), value=-1)

    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        z = x + u
        return nearest_unit(z) if careful else z.div_(vector_norm(z, dim=-1, keepdim=True))

    def nearest(self, x: Tensor) -> Tensor:
        return nearest_unit(x)

    def violation(self, x: Tensor) -> Tensor:
        return vector_norm(x, dim=-1).square() - 1

    def axes(self, ndim: int) -> tuple[Axes, Axes]:
        return (ndim - 1,), ()
