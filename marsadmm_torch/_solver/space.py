"""Any number of parameters as one real vector, on the product of their manifolds."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from .._geometry import Geometry, geometry_of
from .._geometry.stiefel import Stiefel
from .._kernels import solver as compiled
from .flat import Flat


class Space(Flat):
    """Parameters of one geometry and shape form a stack, which takes each operation at once."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        alike: dict[tuple[Geometry, torch.Size, torch.dtype], list[Tensor]] = {}
        for param in params:
            key = (geometry_of(param, free_metric=True), param.shape, param.dtype)
            alike.setdefault(key, []).append(param)
        self.params = [param for own in alike.values() for param in own]
        self.geometries = [key[0] for key, own in alike.items() for _ in own]
        dtype = reduce(torch.promote_types, (param.dtype.to_real() for param in params))
        super().__init__(self.params, dtype, params[0].device)
        self.eps = max(torch.finfo(param.dtype).eps for param in params)
        self.is_bounded = all(own.compact for own in self.geometries)
        self.is_flat = all(own.is_plain for own in self.geometries)
        self.has_metric = any(own.is_generic for own in self.geometries)
        self._values = [param.detach() for param in self.params]
        is_vector = len(params) == 1 and params[0].dtype is dtype and params[0].is_contiguous()
        self._memory = self._values[0].view(-1) if is_vector else None
        stacks = [
            own[0].expand(len(own), *own[0].shape) if own[1:] else own[0] for own in alike.values()
        ]
        self._stacks = Flat(stacks, dtype, self.device)
        self._stack_geometries = [key[0] for key in alike]
        self._matrices: tuple[int, int, int] | None = None  # for the compiled routines
        is_stiefel = len(stacks) == 1 and type(self.geometries[0]) is Stiefel
        if is_stiefel and not stacks[0].is_complex() and compiled.takes(self.size, self.device):
            *batch, n, p = stacks[0].shape
            self._matrices = (math.prod(batch), n, p)

    def read(self) -> Tensor:
        return self.joined(self._values).clone()

    def write(self, x: Tensor) -> None:
        if self._memory is None:
            torch._foreach_copy_(self._values, self.parts(x))
        else:
            self._memory.copy_(x)

    def typical_entries(self, x: Tensor) -> list[float]:
        """The root mean square of each parameter's part."""
        norms = torch.stack(torch._foreach_norm([*self.cut(x)])).tolist()
        return [norm / math.sqrt(length) for norm, length in zip(norms, self.lengths)]

    def nearest(self, x: Tensor) -> Tensor:
        return self._by_stack(lambda geometry, x: geometry.nearest(x), x)

    def distance(self, x: Tensor) -> float:
        """The largest error in X'X = I, or in a length. geoopt's own retractions are trusted."""
        stacks = zip(self._stack_geometries, self._stacks.parts(x))
        return max((float(own.distance(part)) for own, part in stacks if own.compact), default=0.0)

    def covector(self, x: Tensor, u: Tensor) -> Tensor:
        if self._matrices:
            return _on_stiefel(compiled.TANGENT, self._matrices, x, u)
        return u if self.is_flat else self._by_stack(lambda own, x, u: own.covector(x, u), x, u)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        if self._matrices:
            return _on_stiefel(compiled.TANGENT, self._matrices, x, u)
        return u if self.is_flat else self._by_stack(lambda own, x, u: own.tangent(x, u), x, u)

    def raised(self, x: Tensor, u: Tensor) -> Tensor:
        """The tangent vector that the metric makes of a covector."""
        return self._by_stack(lambda own, x, u: own.gradient(x, u) if own.is_generic else u, x, u)

    def bend(self, x: Tensor, u: Tensor) -> float:
        """The length of u in geoopt's metrics, over that of a step that needs care."""
        stacks = zip(self._stack_geometries, self._stacks.parts(x), self._stacks.parts(u))
        return max(
            float(own.squares(x, u).sum().sqrt()) / own.longest_step(x.shape)
            for own, x, u in stacks
            if own.is_generic
        )

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        if self._matrices:
            return _on_stiefel(compiled.RETRACTION, self._matrices, x, u)
        if self.is_flat:
            return x + u
        return self._by_stack(lambda own, x, u: own.retract_for_search(x, u), x, u)

    def _by_stack(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        parts = map(self._stacks.parts, vectors)
        return self._stacks.joined(list(map(function, self._stack_geometries, *parts)))


def _on_stiefel(routine: int, sizes: tuple[int, int, int], x: Tensor, u: Tensor) -> Tensor:
    compiled.call(routine, sizes, [], x, u, found := torch.empty_like(x))
    return found
