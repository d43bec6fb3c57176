"""Penalties that ask for a count of zeros. Their prox keeps the largest entries or groups."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .base import Penalty

_RAMP = 1000
_SHORTEST_RAMP = 20  # the first steps are too short to show which entries matter


class Count(Penalty, ABC):
    """The constraint that in each pool of units, all but the kept ones are zero."""

    def __init__(self, share: float | None, keep: int | None, ramp: int) -> None:
        name = type(self).__name__
        if (share is None) == (keep is None):
            raise ValueError(f"{name} needs either a share of zeros or keep=, and not both")
        if share is not None and not (isinstance(share, Real) and 0 <= share <= 1):
            raise ValueError(f"{name}'s share of zeros must be from 0 to 1, got {share!r}")
        self.share = None if share is None else float(share)
        self.keep = None if keep is None else _whole(f"{name}'s keep", keep, 0)
        self.ramp = _whole(f"{name}'s ramp", ramp, 0)

    @abstractmethod
    def pools(self, u: Tensor) -> Tensor:
        """The units' magnitudes, with each pool along the last dimension."""

    @abstractmethod
    def spread(self, kept: Tensor, u: Tensor) -> Tensor:
        """Flags that are arranged as `pools`, for each entry of u."""

    def __call__(self, u: Tensor) -> Tensor:
        pools = self.pools(u)
        met = ((pools != 0).sum(-1) <= self.kept(pools.shape[-1])).all()
        return torch.where(met, 0.0, math.inf).to(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return torch.where(self.support(u), u, 0.0)

    def kept(self, units: int) -> int:
        """How many of a pool's units are kept in the end."""
        return units - round(self.share * units) if self.keep is None else min(self.keep, units)  # type: ignore[operator]

    def progress(self, step: int) -> float:
        """The part of the zeros that is due. It rises fastest while they are cheapest."""
        return 1 - max(1 - step / max(self.ramp, _SHORTEST_RAMP), 0) ** 3

    def progress_of(self, u: Tensor) -> float:
        """The part of the zeros that u has already."""
        pools = self.pools(u)
        due = pools.shape[-1] - self.kept(pools.shape[-1])
        return min(int((pools == 0).sum(-1).min()) / due, 1.0) if due and u.numel() else 1.0

    def support(self, u: Tensor, progress: float = 1.0) -> Tensor:
        """Flags for the entries that are kept: exactly so many, whatever the ties."""
        pools = self.pools(u)
        units = pools.shape[-1]
        zeros = round(progress * (units - self.kept(units)))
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

    They are counted over the whole tensor, or along `dim`, or in each run of `of` along `dim` (the
    last, unless given). In training, the zeros come in over `ramp` steps.
    """

    def __init__(
        self,
        share: float | None = None,
        *,
        keep: int | None = None,
        dim: int | None = None,
        of: int | None = None,
        ramp: int = _RAMP,
    ) -> None:
        super().__init__(share, keep, ramp)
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


class GroupSparsity(Count):
    """A share of the groups is zero, or all but `keep` of them.

    A group is a row or a filter, `u[i]`, unless `dim` names the dimensions that it runs along.
    """

    def __init__(
        self,
        share: float | None = None,
        *,
        keep: int | None = None,
        dim: int | Sequence[int] | None = None,
        ramp: int = _RAMP,
    ) -> None:
        super().__init__(share, keep, ramp)
        self.dim = dim

    def pools(self, u: Tensor) -> Tensor:
        dims = self._dims(u)
        return (vector_norm(u, dim=dims) if dims else u.abs()).flatten()

    def spread(self, kept: Tensor, u: Tensor) -> Tensor:
        dims = [dim % u.ndim for dim in self._dims(u)]
        return kept.view([1 if d in dims else n for d, n in enumerate(u.shape)]).expand(u.shape)

    def _dims(self, u: Tensor) -> tuple[int, ...]:
        if self.dim is None:
            return tuple(range(1, u.ndim))
        return (self.dim,) if isinstance(self.dim, int) else tuple(self.dim)
