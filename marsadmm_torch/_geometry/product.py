"""geoopt.ProductManifold: each factor is handled by its own geometry."""

from collections.abc import Callable
from typing import Any

import geoopt
from torch import Tensor

from .generic import Generic, packed, unscaled

_STEPPING = ("egrad2rgrad", "inner", "retr", "retr_transp", "transp")


def product_of(manifold: geoopt.Manifold, factors: list[Generic]) -> Generic:
    kind = type(unscaled(manifold))
    inherits = all(getattr(kind, own) is getattr(geoopt.ProductManifold, own) for own in _STEPPING)
    return (Product if inherits else CustomProduct)(manifold, factors)


class CustomProduct(Generic):
    """A subclass keeps its own methods. The factors supply only what those lack."""

    def __init__(self, manifold: geoopt.Manifold, factors: list[Generic]) -> None:
        super().__init__(manifold)
        self.factors = factors

    def _each(self, function: Callable[..., Any], *tensors: Tensor) -> list[Any]:
        """function(factor, *its parts of the tensors), for each factor."""
        return list(
            map(function, self.factors, *map(unscaled(self.manifold).unpack_tensor, tensors))
        )

    def _joined(self, function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        return packed(self._each(function, x, *others), x)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self._joined(lambda own, x, u: own.tangent(x, u), x, u)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        try:
            return self.manifold.transp(start, end, v)
        except NotImplementedError:
            return self._transported(start, end, v)

    def _transported(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        return self._joined(lambda own, *parts: own.transport(*parts), start, end, v)

    def at_limit(self, x: Tensor) -> Tensor | None:
        flags = [own for own in self._each(lambda own, x: own.at_limit(x), x) if own is not None]
        return packed(flags, x).any(-1) if flags else None


class Product(CustomProduct):
    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        return self._joined(lambda own, x, u: own.retract(x, u, careful), x, u / self.scale)

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        return self._joined(lambda own, x, u: own.retract_any(x, u, careful), x, u / self.scale)

    def retract_with(self, x: Tensor, u: Tensor, v: Tensor, careful: bool) -> tuple[Tensor, Tensor]:
        pairs = self._each(lambda own, *t: own.retract_with(*t, careful), x, u / self.scale, v)
        moved, carried = (packed(parts, x) for parts in zip(*pairs))
        return moved, carried

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return self._joined(lambda own, x, u: own.gradient(x, u), x, u)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        return self._transported(start, end, v)

    def carried(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        return self._joined(lambda own, *parts: own.carried(*parts), start, end, v)

    def way_to(self, x: Tensor, goal: Tensor) -> Tensor:
        return self._joined(lambda own, x, goal: own.way_to(x, goal), x, goal)

    def squares(self, x: Tensor, u: Tensor) -> Tensor:
        squares = self._joined(lambda own, x, u: own.squares(x, u), x, u)
        return squares.mean(-1, keepdim=True).expand(x.shape)
