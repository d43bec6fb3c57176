"""A layer's weight, which keeps its own shape and is folded into a matrix for its manifold."""

from typing import Any

import geoopt
from torch import Tensor

from .base import Axes, Geometry


class WeightManifold(geoopt.Manifold):
    """The tensors of `ndim` dimensions that lie on `base` once they are folded.

    The fold makes a row of each `weight[i]`, and transposes the result if `transposed`. With `dim`,
    it moves that axis to the end.
    """

    reversible = False

    def __init__(
        self, base: geoopt.Manifold, ndim: int, transposed: bool = False, dim: int | None = None
    ) -> None:
        super().__init__()
        self.base, self.ndim, self.transposed, self.dim = base, ndim, transposed, dim
        self.name = f"{base.name} of a layer's weight"

    def fold(self, x: Tensor) -> Tensor:
        if self.dim is not None:
            return x.movedim(self.dim - self.ndim, -1)
        rows = x.flatten(1 - self.ndim)
        return rows.mT if self.transposed else rows

    def unfold(self, folded: Tensor, like: Tensor) -> Tensor:
        if self.dim is not None:
            return folded.movedim(-1, self.dim - self.ndim)
        return (folded.mT if self.transposed else folded).reshape(like.shape)

    def _through(self, method: Any, *tensors: Tensor) -> Tensor:
        return self.unfold(method(*map(self.fold, tensors)), tensors[-1])

    def projx(self, x: Tensor) -> Tensor:
        return self._through(self.base.projx, x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._through(self.base.proju, x, u)

    egrad2rgrad = proju

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._through(self.base.retr, x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._through(self.base.expmap, x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._through(self.base.transp, x, y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return (u * (u if v is None else v)).sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        folded = [self.fold(tensor) for tensor in (x, u, u if v is None else v)]
        return self.unfold(self.base.component_inner(*folded).expand_as(folded[1]), u)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        fits = len(shape) >= self.ndim
        return fits, None if fits else f"`{name}` needs {self.ndim} dimensions, got {shape}"

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> Any:
        return self.base._check_point_on_manifold(self.fold(x), **tolerances)

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **tolerances: float) -> Any:
        return self.base._check_vector_on_tangent(self.fold(x), self.fold(u), **tolerances)


class Folded(Geometry):
    """The geometry of a WeightManifold: that of its base, between a fold and an unfold."""

    def __init__(self, base: Geometry, manifold: WeightManifold) -> None:
        self.base, self.manifold = base, manifold
        self.compiled, self.safe_length = base.compiled, base.safe_length
        self.holds_zeros = base.holds_zeros

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        fold = self.manifold.fold
        return self.manifold.unfold(self.base.gradient(fold(x), fold(u)), x)

    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        fold = self.manifold.fold
        return self.manifold.unfold(self.base.retract(fold(x), fold(u), careful), x)

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        fold = self.manifold.fold
        return self.manifold.unfold(self.base.retract_any(fold(x), fold(u), careful), x)

    def orthogonalised(self, u: Tensor, like: Tensor) -> Tensor:
        fold = self.manifold.fold
        return self.manifold.unfold(self.base.orthogonalised(fold(u), fold(like)), u)

    def nearest(self, x: Tensor) -> Tensor:
        return self.manifold.unfold(self.base.nearest(self.manifold.fold(x)), x)

    def violation(self, x: Tensor) -> Tensor:
        return self.base.violation(self.manifold.fold(x))

    def distance(self, x: Tensor) -> Tensor:
        return self.base.distance(self.manifold.fold(x))

    def axes(self, ndim: int) -> tuple[Axes, Axes]:
        manifold, rest = self.manifold, tuple(range(1, ndim))
        if manifold.dim is not None:
            return (manifold.dim,), ()
        if isinstance(manifold.base, geoopt.Sphere):
            return rest, ()
        return (rest, (0,)) if manifold.transposed else ((0,), rest)
