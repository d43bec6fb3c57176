"""Any number of parameters as one real vector, on the product of their manifolds."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import Geometry, geometry_of
from .._geometry.generic import Generic


class _Stack(NamedTuple):
    """Parameters of one geometry and shape, which take each operation together."""

    geometry: Geometry
    shape: tuple[int, ...]
    is_complex: bool
    length: int  # in real numbers


class Space:
    def __init__(self, params: Sequence[Tensor]) -> None:
        alike: dict[tuple[Geometry, torch.Size, bool], list[Tensor]] = {}
        # A complex view must start at an even place.
        for param in sorted(params, key=lambda own: not own.is_complex()):
            key = (geometry_of(param, free_metric=True), param.shape, param.is_complex())
            alike.setdefault(key, []).append(param)
        self.params = [param for own in alike.values() for param in own]
        self.lengths = [param.numel() * (1 + param.is_complex()) for param in self.params]
        self.dtype = reduce(torch.promote_types, (param.dtype.to_real() for param in params))
        self.eps = max(torch.finfo(param.dtype).eps for param in params)
        self._values = [param.detach() for param in self.params]
        self._stacks = [
            _Stack(
                geometry,
                (len(own), *shape) if len(own) > 1 else tuple(shape),
                is_complex,
                len(own) * shape.numel() * (1 + is_complex),
            )
            for (geometry, shape, is_complex), own in alike.items()
        ]
        geometries = [stack.geometry for stack in self._stacks]
        self.is_bounded = all(own.compact for own in geometries)
        self.has_metric = any(own.is_generic for own in geometries)
        self._is_flat = all(own.is_plain for own in geometries)

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """Not always a copy."""
        flat = [
            (torch.view_as_real(own.resolve_conj()) if own.is_complex() else own).reshape(-1)
            for own in parts
        ]
        return torch.cat(flat) if len(flat) > 1 else flat[0]

    def read(self) -> Tensor:
        return self.joined(self._values).clone()

    def write(self, x: Tensor) -> None:
        for value, part in zip(self._values, _cut(x, self.lengths)):
            value.copy_(_shaped(part, value.shape, value.is_complex()))

    def norms(self, u: Tensor) -> Tensor:
        """Of each parameter's part, on the host."""
        return torch.stack(torch._foreach_norm([*_cut(u, self.lengths)])).cpu().double()

    def spread(self, numbers: Tensor) -> Tensor:
        """One number for each parameter, repeated over its entries."""
        lengths = torch.tensor(self.lengths, device="cpu")
        return numbers.repeat_interleave(lengths).to(self.dtype).to(self.params[0].device)

    def nearest(self, x: Tensor) -> Tensor:
        return self._by_stack(lambda geometry, x: geometry.nearest(x), x)

    def distance(self, x: Tensor) -> float:
        """The largest error in X'X = I, or in a length. geoopt's own retractions are trusted."""
        parts = _cut(x, [stack.length for stack in self._stacks])
        errors = [
            float(stack.geometry.distance(_shaped(part, stack.shape, stack.is_complex)))
            for stack, part in zip(self._stacks, parts)
            if stack.geometry.compact
        ]
        return max(errors, default=0.0)

    def covector(self, x: Tensor, u: Tensor) -> Tensor:
        return u if self._is_flat else self._by_stack(lambda own, x, u: own.covector(x, u), x, u)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u if self._is_flat else self._by_stack(lambda own, x, u: own.tangent(x, u), x, u)

    def raised(self, x: Tensor, u: Tensor) -> Tensor:
        """The tangent vector that the metric makes of a covector."""
        return self._by_stack(lambda own, x, u: own.gradient(x, u) if own.is_generic else u, x, u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u if self._is_flat else self._by_stack(_retracted, x, u)

    def _by_stack(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        first = self._stacks[0]
        if len(self._stacks) == 1 and not first.is_complex:  # the cutting would cost as much
            return function(first.geometry, *[own.view(first.shape) for own in vectors]).reshape(-1)
        lengths = [stack.length for stack in self._stacks]
        found = [
            function(
                stack.geometry, *[_shaped(own, stack.shape, stack.is_complex) for own in parts]
            )
            for stack, *parts in zip(self._stacks, *[_cut(own, lengths) for own in vectors])
        ]
        return self.joined(found)


def _retracted(geometry: Geometry, x: Tensor, u: Tensor) -> Tensor:
    # Ours would check the result at a cost, or else hide a failure.
    return geometry.manifold.retr(x, u) if isinstance(geometry, Generic) else geometry.retract(x, u)


def _cut(u: Tensor, lengths: list[int]) -> Sequence[Tensor]:
    return u.split_with_sizes(lengths) if len(lengths) > 1 else (u,)


def _shaped(part: Tensor, shape: tuple[int, ...], is_complex: bool) -> Tensor:
    return torch.view_as_complex(part.view(*shape, 2)) if is_complex else part.view(shape)
