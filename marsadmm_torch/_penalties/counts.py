"""Penalties that ask for a count of zeros. Their prox keeps the largest entries or groups."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .protocol import Penalty
from .ranking import by_size
from .selection import largest

_LARGE_POOL = 2**15  # beyond it, a threshold is found faster than topk on a CPU
_RAMP = 1000
_SHORTEST_RAMP = 20  # the first steps are too short to show which entries matter


class Count(Penalty, ABC):
    """The constraint that in each pool of units, all but the kept ones are zero."""

    is_constraint, is_convex = True, False
    shared = False  # as in the pickles of release 0.2

    def __init__(self, share: float | None, keep: int | None, ramp: int, shared: bool) -> None:
        name = type(self).__name__
        if not isinstance(shared, bool):
            raise TypeError(f"{name}'s shared must be True or False, got {shared!r}")
        if (share is None) == (keep is None):
            raise ValueError(f"{name} needs either a share of zeros or keep=, and not both")
        if share is not None and not (isinstance(share, Real) and 0 <= share <= 1):
            raise ValueError(f"{name}'s share of zeros must be from 0 to 1, got {share!r}")
        self.share = None if share is None else float(share)
        self.keep = None if keep is None else _whole(f"{name}'s keep", keep, 0)
        self.ramp = _whole(f"{name}'s ramp", ramp, 0)
        self.shared = shared

    @abstractmethod
    def pools(self, u: Tensor) -> Tensor:
        """The units' magnitudes, with each pool along the last dimension."""

    @abstractmethod
    def spread(self, kept: Tensor, u: Tensor) -> Tensor:
        """Flags that are arranged as `pools`, for each entry of u."""

    @abstractmethod
    def units(self, shape: torch.Size) -> int:
        """In each pool of such a tensor."""

    def __call__(self, u: Tensor) -> Tensor:
        pools = self.pools(u)
        met = ((pools != 0).sum(-1) <= self.kept(pools.shape[-1])).all()
        return torch.where(met, 0.0, math.inf).to(u.real)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return torch.where(self.support(u), u, 0.0)

    def kinks(self, y: Tensor) -> Tensor:
        return ~self.support(y)

    def kept(self, units: int, progress: float = 1.0) -> int:
        """How many of a pool's units are kept in the end, or once that part of the zeros is due."""
        zeros = round(self.share * units) if self.keep is None else max(units - self.keep, 0)  # type: ignore[operator]
        return units - round(progress * zeros)

    def keeping(self, units: int) -> Self:
        """One parameter's part of a shared count."""
        own = copy.copy(self)
        own.share, own.keep, own.shared = None, units, False
        return own

    def progress(self, step: int) -> float:
        """The part of the zeros that is due. It rises fastest while they are cheapest."""
        return 1 - max(1 - step / max(self.ramp, _SHORTEST_RAMP), 0) ** 3

    def progress_of(self, u: Tensor) -> float:
        """The part of the zeros that u has already; if shared, the share of u that is zero."""
        pools = self.pools(u)
        if self.shared:
            return int((pools == 0).sum()) / max(pools.numel(), 1)
        due = pools.shape[-1] - self.kept(pools.shape[-1])
        return min(int((pools == 0).sum(-1).min()) / due, 1.0) if due and u.numel() else 1.0

    def support(self, u: Tensor, progress: float = 1.0) -> Tensor:
        """Flags for the entries that are kept: exactly so many, whatever the ties."""
        pools = self.pools(u)
        units = pools.shape[-1]
        zeros = units - self.kept(units, progress)
        if pools.is_cpu and pools.ndim == 1 and units > _LARGE_POOL:
            return self.spread(largest([by_size(pools)], units - zeros, units)[0], u)
        fewer_kept = 2 * zeros > units
        chosen = pools.topk(units - zeros if fewer_kept else zeros, -1, fewer_kept, sorted=False)
        kept = torch.full_like(pools, not fewer_kept, dtype=torch.bool)
        return self.spread(kept.scatter(-1, chosen.indices, fewer_kept), u)


def _whole(name: str, value: int, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


class Sparsity(Count):
    """A share of the entries is zero, or all but `keep` of them.

    Args:
        share: The share of the entries that is zero in the end.
        keep: Instead, how many entries are left.
        dim: Count along this dimension, and not over the whole tensor.
        of: Count in each run of so many entries along `dim`, which is the last unless given.
        ramp: The zeros come in over this many steps. About half of the run is best.
        shared: Count over all parameters of the optimizer's group.

    Example:
        >>> scattered, two_of_four = Sparsity(0.9, ramp=500), Sparsity(keep=2, of=4, ramp=500)
    """

    _steered = True  # to blocks, where it is tight on an orthonormal matrix

    def __init__(
        self,
        share: float | None = None,
        *,
        keep: int | None = None,
        dim: int | None = None,
        of: int | None = None,
        ramp: int = _RAMP,
        shared: bool = False,
    ) -> None:
        super().__init__(share, keep, ramp, shared)
        if shared and not (dim is None and of is None):
            raise ValueError("Sparsity counts either over all parameters (shared) or along dim")
        self.of = None if of is None else _whole("Sparsity's of", of, self.keep or 1)
        self.dim = -1 if dim is None and of is not None else dim

    def pools(self, u: Tensor) -> Tensor:
        if self.dim is None:
            return u.abs().flatten()
        lines = u.abs().movedim(self.dim, -1)
        if self.of and lines.shape[-1] % self.of:
            raise IndexError(f"dimension {self.dim} does not split into runs of {self.of}")
        return lines.unflatten(-1, (-1, self.of)) if self.of else lines

    def spread(self, kept: Tensor, u: Tensor) -> Tensor:
        if self.dim is None:
            return kept.view(u.shape)
        return (kept.flatten(-2) if self.of else kept).movedim(-1, self.dim)

    def units(self, shape: torch.Size) -> int:
        return shape.numel() if self.dim is None else self.of or shape[self.dim]

    def separates(self, dim: int, ndim: int) -> bool:
        return self.dim is not None and self.dim % ndim != dim


class GroupSparsity(Count):
    """A share of the groups is zero, or all but `keep` of them.

    Args:
        share: The share of the groups that is zero in the end.
        keep: Instead, how many groups are left.
        dim: The dimensions that a group runs along. Left out, it is a row or a filter, `u[i]`.
        block: So many adjacent groups vanish together, and count as one.
        ramp: The zeros come in over this many steps. About half of the run is best.
        shared: Count over all parameters of the optimizer's group.

    Example:
        >>> six_heads = GroupSparsity(keep=6, dim=0, block=32)  # columns, 32 at a time
    """

    block = 1  # as in the pickles of earlier releases

    def __init__(
        self,
        share: float | None = None,
        *,
        keep: int | None = None,
        dim: int | Sequence[int] | None = None,
        ramp: int = _RAMP,
        shared: bool = False,
        block: int = 1,
    ) -> None:
        super().__init__(share, keep, ramp, shared)
        self.dim, self.block = dim, _whole("GroupSparsity's block", block, 1)

    def pools(self, u: Tensor) -> Tensor:
        dims = self.dims(u.ndim)
        sizes = (vector_norm(u, dim=dims) if dims else u.abs()).flatten()
        if len(sizes) % self.block:
            raise IndexError(f"its {len(sizes)} groups do not split into blocks of {self.block}")
        return vector_norm(sizes.view(-1, self.block), dim=1) if self.block > 1 else sizes

    def spread(self, kept: Tensor, u: Tensor) -> Tensor:
        dims, kept = self.dims(u.ndim), kept.repeat_interleave(self.block)
        return kept.view([1 if d in dims else n for d, n in enumerate(u.shape)]).expand(u.shape)

    def units(self, shape: torch.Size) -> int:
        dims = self.dims(len(shape))
        return math.prod(n for d, n in enumerate(shape) if d not in dims) // self.block

    def dims(self, ndim: int) -> tuple[int, ...]:
        if self.dim is None:
            return tuple(range(1, ndim))
        given = (self.dim,) if isinstance(self.dim, int) else self.dim
        return tuple(range(ndim)[dim] for dim in given)


class KeepZeros(Sparsity):
    """The entries that are zero when their group is added stay zero. The others train freely.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=KeepZeros())  # load the weights first
    """

    _steered = False
    _pattern: Tensor | None = None

    def __init__(self) -> None:
        super().__init__(0.0, ramp=0)

    def __repr__(self) -> str:
        return "KeepZeros()"

    def of_pattern(self, pattern: Tensor) -> Self:
        """For one parameter, with flags for its entries that are free."""
        own = copy.copy(self)
        own._pattern = pattern
        return own

    def progress_of(self, u: Tensor) -> float:
        return 1 - int(u.count_nonzero()) / max(u.numel(), 1)

    def support(self, u: Tensor, progress: float = 1.0) -> Tensor:
        return u != 0 if self._pattern is None else self._pattern.to(u.device)
