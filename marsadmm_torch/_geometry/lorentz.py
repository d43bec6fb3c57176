"""geoopt.Lorentz, the hyperboloid <x, x> = -k, in formulas that keep their digits far out.

Minkowski's product of two vectors at x is a difference of terms that are x0^2 times as large. So
these formulas work from the other coordinates, which determine the first one.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .generic import Generic, unscaled


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    return x[..., :1], x[..., 1:]


def _lifted(x: Tensor, others: Tensor) -> Tensor:
    """The tangent vector at x that has these other coordinates."""
    x0, xs = _split(x)
    return torch.cat([_dot(xs, others) / x0, others], -1)


def _chord(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first coordinate of y - x, its others, and its product with itself."""
    (x0, xs), (y0, ys) = _split(x), _split(y)
    way = ys - xs
    rise = _dot(way, ys + xs) / (x0 + y0)
    return rise, way, (_dot(way, way) - rise * rise).clamp_min(0)


class Lorentz(Generic):
    @property
    def k(self) -> Tensor:
        return unscaled(self.manifold).k

    def retract_with(self, x: Tensor, u: Tensor, v: Tensor, careful: bool) -> tuple[Tensor, Tensor]:
        """RiemannianSGD's first momentum is not tangent, and its transport keeps the part along x.
        So does this one, unless that part is only rounding."""
        moved, (first, others) = self.retract(x, u, careful), _split(x * v)
        along = first - others.sum(-1, keepdim=True)
        rounding = 8 * torch.finfo(x.dtype).eps * _dot(x.abs(), v.abs())
        normal = x * along.where(along.abs() > rounding, 0.0) / self.k
        return moved, self.transport(x, moved, v - normal) + normal

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        return self.retract(x, u, careful)  # geoopt's projects u

    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        """A point goes no farther out than the limit, or than it was."""
        others = super().retract(x, u, careful)[..., 1:]
        length = vector_norm(others, dim=-1, keepdim=True)
        kept = length.minimum(self._limit(x).maximum(vector_norm(x[..., 1:], dim=-1, keepdim=True)))
        others = others * torch.where(kept < length, kept / length, 1.0)
        return torch.cat([(self.k + kept * kept).sqrt(), others], -1)

    def _limit(self, x: Tensor) -> Tensor:
        """Beyond this x0, rounding can make <x, x> positive, and geoopt's distances NaN."""
        return (self.k / (4 * torch.finfo(x.dtype).eps)).sqrt()

    def at_limit(self, x: Tensor) -> Tensor:
        return x[..., :1] > 0.99 * self._limit(x)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        """v + <y, v> (x + y) / (k - <x, y>), with both products taken of the short y - x."""
        (rise, way, square), v = _chord(start, end), _lifted(start, v[..., 1:])
        share = (_dot(way, v[..., 1:]) - rise * v[..., :1]) / (2 * self.k + square / 2)
        return _lifted(end, v[..., 1:].addcmul((start + end)[..., 1:], share))

    carried = transport

    def way_to(self, x: Tensor, goal: Tensor) -> Tensor:
        """The logarithm."""
        _, way, square = _chord(x, goal)
        half = (square / (4 * self.k)).clamp_min(torch.finfo(x.dtype).tiny)  # sinh(distance / 2)^2
        shortened = half.sqrt().asinh() / (half * (1 + half)).sqrt()
        return _lifted(x, way.addcmul(x[..., 1:], half, value=-2) * shortened)

    def squares(self, x: Tensor, u: Tensor) -> Tensor:
        """u is carried to the origin, where the metric is Euclid's."""
        (x0, xs), us = _split(x), u[..., 1:]
        at_origin = us.addcmul(xs, _dot(xs, us) / (x0 * (x0 + self.k.sqrt())), value=-1)
        return (_dot(at_origin, at_origin) / x.shape[-1]).expand(x.shape)

    def measure_gain(self, x: Tensor) -> Tensor:
        gains = 2 * x[..., :1].square() / self.k - 1
        return gains.max().clamp_min(1) / self.scale if x.numel() else x.new_ones(())
