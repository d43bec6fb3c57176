"""RiemannianAdam keeps one second moment for a whole point, and we keep one for each entry."""

import math
import statistics
from collections.abc import Sequence

import geoopt
from torch import Tensor

from .folded import WeightManifold
from .generic import unscaled


def _sharers(manifold: geoopt.Manifold, shape: Sequence[int]) -> list[int]:
    """How many entries share a moment. A product has one number for each entry of a point."""
    manifold = unscaled(manifold)
    if isinstance(manifold, geoopt.ProductManifold):
        found = []
        for factor, part in zip(manifold.manifolds, manifold.shapes):
            sharers = _sharers(factor, part)
            found += sharers * (math.prod(part) // len(sharers))
        return found
    if isinstance(manifold, geoopt.Euclidean):
        return [1]
    point = shape[len(shape) - manifold.ndim :]
    if isinstance(manifold, WeightManifold) and manifold.dim is not None:
        return [point[manifold.dim]]
    if isinstance(manifold, WeightManifold) and isinstance(manifold.base, geoopt.Sphere):
        return [math.prod(point[1:])]
    return [math.prod(point) or 1]


def _stretch(manifold: geoopt.Manifold, shape: Sequence[int], weight: float) -> float:
    """A random tangent vector's squared norm over Euclid's, if its rotation has this weight.

    That is the part within the columns' span, which geoopt.Stiefel() doubles in the gradient, and
    again in the retraction. Our scaled steps do neither.
    """
    if type(manifold) is not geoopt.CanonicalStiefel:
        return 1.0
    rows, columns = shape[-2:]
    return 1 + (weight - 1) * (columns - 1) / max(2 * rows - columns - 1, 1)


def entry_step(manifold: geoopt.Manifold, shape: Sequence[int]) -> float:
    """How far RiemannianAdam moves an entry, for lr = 1."""
    stretch = _stretch(manifold, shape, 16) / _stretch(manifold, shape, 2)
    return math.sqrt(stretch / statistics.harmonic_mean(_sharers(manifold, shape)))


def from_moments(manifold: geoopt.Manifold, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Our average force and squares, from RiemannianAdam's `exp_avg` and `exp_avg_sq`."""
    shape, sharers = first.shape, _sharers(manifold, first.shape)
    squares = second / second.new_tensor(sharers).squeeze()
    if len(sharers) > 1:
        squares = squares.mean(-1, keepdim=True).expand(shape).contiguous()
    return first / math.sqrt(_stretch(manifold, shape, 4)), squares / _stretch(manifold, shape, 2)
