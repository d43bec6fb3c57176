"""Penalties that make whole groups of entries vanish."""

import math
from collections.abc import Sequence

import torch
from torch import Size, Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from .base import Weight, like, placed, root_mean_square, shrink_factor, soft_threshold
from .protocol import Penalty


class GroupLasso(Penalty):
    """weight * the sum of the groups' Euclidean norms.

    A group runs along `dim`, so by default each row of a matrix is one. Or `groups` lists disjoint
    sets of rows (indices into the first dimension); rows in no set are not penalised.

    Args:
        weight: The larger, the more groups vanish.
        dim: The dimensions that a group runs along.
        groups: Instead, lists of the rows that form each group.

    Example:
        >>> optimizer = MARSADMM([model.weight], penalty=GroupLasso(0.1, dim=0))
    """

    is_constraint, is_convex = False, True
    weight = Weight()

    def __init__(
        self,
        weight: float = 1.0,
        dim: int | Sequence[int] = -1,
        *,
        groups: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.weight = weight
        self.dim = dim
        self._groups = None if groups is None else _RowGroups(groups)

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * self._norms(u).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        factor = shrink_factor(self._norms(u), step * self.weight)
        return u * (factor if self._groups is None else self._groups.per_row(factor, u))

    def slope(self, shape: Size, entry: float) -> float:
        groups = self._groups
        dims = {own % (len(shape) or 1) for own in self._dims()}
        size = math.prod(length for d, length in enumerate(shape) if d in dims)
        return self.weight / math.sqrt(shape.numel() / len(groups.members) if groups else size)

    def separates(self, dim: int, ndim: int) -> bool:
        return not self._groups and all(own % ndim != dim for own in self._dims())

    def kinks(self, y: Tensor) -> Tensor:
        empty = self._norms(y) == 0
        if self._groups:
            empty = self._groups.per_row(~empty, y) == 0
        return empty.expand(y.shape)

    def _dims(self) -> Sequence[int]:
        return [self.dim] if isinstance(self.dim, int) else self.dim

    def _norms(self, u: Tensor) -> Tensor:
        if self._groups is None:
            return vector_norm(u, dim=self.dim, keepdim=True)
        return self._groups.norms(u)


class _RowGroups:
    """Disjoint sets of rows. Gathers only: a scatter would not be repeatable on a GPU."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        members = [[int(row) for row in group] for group in groups]
        owner = {row: index for index, group in enumerate(members) for row in group}
        if not owner or min(owner) < 0 or len(owner) != sum(map(len, members)):
            raise ValueError("groups must be lists of non-negative row indices that do not overlap")
        width = max(map(len, members))
        # Index -1 reaches the padding that norms() and per_row() append.
        self.members = torch.tensor([group + [-1] * (width - len(group)) for group in members])
        self.owner = torch.tensor([owner.get(row, -1) for row in range(max(owner) + 1)])

    def norms(self, u: Tensor) -> Tensor:
        if len(self.owner) > len(u):
            raise ValueError(f"groups name row {len(self.owner) - 1}, but there are {len(u)} rows")
        rows = pad(vector_norm(u.reshape(len(u), -1), dim=1), (0, 1))
        return vector_norm(rows[placed(self.members, u.device)], dim=1)

    def per_row(self, factor: Tensor, u: Tensor) -> Tensor:
        owner = pad(placed(self.owner, u.device), (0, len(u) - len(self.owner)), value=-1)
        return pad(factor, (0, 1), value=1.0)[owner].reshape(-1, *[1] * (u.ndim - 1))


class SparseGroupLasso(GroupLasso):
    """GroupLasso(weight, dim, groups=groups) + l1_weight * |u|_1.

    Args:
        weight: Of the groups' norms.
        l1_weight: Of the L1 norm.
        dim: The dimensions that a group runs along.
        groups: Instead, lists of the rows that form each group.

    Example:
        >>> optimizer = MARSADMM([model.weight], penalty=SparseGroupLasso(0.1, 0.01))
    """

    is_constraint, is_convex = False, True
    l1_weight = Weight(per_entry=True)

    def __init__(
        self,
        weight: float,
        l1_weight: float | Tensor,
        dim: int | Sequence[int] = -1,
        *,
        groups: Sequence[Sequence[int]] | None = None,
    ) -> None:
        super().__init__(weight, dim, groups=groups)
        self.l1_weight = l1_weight

    def __call__(self, u: Tensor) -> Tensor:
        return super().__call__(u) + (like(self.l1_weight, u) * u.abs()).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        return super().prox(soft_threshold(u, step * like(self.l1_weight, u)), step)

    def slope(self, shape: Size, entry: float) -> float:
        return super().slope(shape, entry) + root_mean_square(self.l1_weight)

    def separates(self, dim: int, ndim: int) -> bool:
        return super().separates(dim, ndim)

    def kinks(self, y: Tensor) -> Tensor:
        return y == 0
