"""Convex penalties g. Each has a value, `g(u)`, and `g.prox(u, step)`, the z that minimises
g(z) + |z - u|^2 / (2 step).
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad, softshrink

from .._tensors import Coefficient
from .base import Penalty, Weight, like, number_or_tensor, placed


def _soft_threshold(u: Tensor, threshold: Coefficient) -> Tensor:
    if isinstance(threshold, Tensor):
        return u - u.clamp_max(threshold).clamp_min_(-threshold)  # faster than one clamp
    return softshrink(u, min(threshold, torch.finfo(u.dtype).max))


def _shrink_factor(norms: Tensor, threshold: float) -> Tensor:
    return torch.where(norms > threshold, 1 - threshold / norms, 0.0)


class L1(Penalty):
    """sum |weight * u|. The weight is a number, or a tensor that broadcasts over u.

    Args:
        weight: The larger, the more zeros.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=L1(0.01))
    """

    weight = Weight(per_entry=True)

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return (like(self.weight, u) * u.abs()).sum()

    def prox(self, u: Tensor, step: Coefficient) -> Tensor:
        return _soft_threshold(u, step * like(self.weight, u))


class ElasticNet(Penalty):
    """weight * |u|_1 + l2_weight / 2 * |u|^2.

    Args:
        weight: Of the L1 norm: a number, or a tensor that broadcasts over u.
        l2_weight: Of half the squared norm.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=ElasticNet(0.01, 0.1))
    """

    weight = Weight(per_entry=True)
    l2_weight = Weight()

    def __init__(self, weight: float | Tensor, l2_weight: float) -> None:
        self.weight = weight
        self.l2_weight = l2_weight

    def __call__(self, u: Tensor) -> Tensor:
        return (like(self.weight, u) * u.abs() + self.l2_weight / 2 * u.square()).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        return _soft_threshold(u, step * like(self.weight, u)) / (1 + step * self.l2_weight)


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
        factor = _shrink_factor(self._norms(u), step * self.weight)
        return u * (factor if self._groups is None else self._groups.per_row(factor, u))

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
        return super().prox(_soft_threshold(u, step * like(self.l1_weight, u)), step)


class L2Norm(Penalty):
    """weight * |u|, not squared, over all entries.

    Args:
        weight: Multiplies the penalty.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=L2Norm(0.1))
    """

    weight = Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * vector_norm(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return u * _shrink_factor(vector_norm(u), step * self.weight)


class LInfNorm(Penalty):
    """weight * max |u|, over all entries.

    Args:
        weight: Multiplies the penalty.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=LInfNorm(0.1))
    """

    weight = Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * u.abs().max()

    def prox(self, u: Tensor, step: float) -> Tensor:
        # Clip at the level that cuts off a total of step * weight.
        descending = u.abs().flatten().sort(descending=True).values
        counts = torch.arange(1, u.numel() + 1, device=u.device)
        level = ((descending.cumsum(0) - step * self.weight) / counts).max().clamp_min(0)
        return u.clamp(-level, level)


class NuclearNorm(Penalty):
    """weight * the sum of singular values. Leading dimensions are a batch of matrices.

    Args:
        weight: The larger, the lower the rank.

    Example:
        >>> optimizer = MARSADMM([model.weight], penalty=NuclearNorm(0.1))
    """

    weight = Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(u).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        left, values, right = torch.linalg.svd(u, full_matrices=False)
        return left * (values - step * self.weight).clamp_min(0).unsqueeze(-2) @ right


class Huber(Penalty):
    """weight * sum of u^2 / 2 where |u| <= delta, and of delta * (|u| - delta / 2) elsewhere.

    Args:
        weight: Multiplies the penalty.
        delta: Where it turns from quadratic to linear.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=Huber(0.1, delta=0.5))
    """

    weight = Weight()
    delta = Weight()

    def __init__(self, weight: float = 1.0, delta: float = 1.0) -> None:
        self.weight = weight
        self.delta = delta

    def __call__(self, u: Tensor) -> Tensor:
        inner = u.clamp(-self.delta, self.delta)
        return self.weight * (inner * (u - inner / 2)).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        strength = step * self.weight
        return u - strength * (u / (1 + strength)).clamp(-self.delta, self.delta)


class Box(Penalty):
    """The constraint lower <= u <= upper: 0 inside, infinite outside. Bounds may be tensors.

    Args:
        lower: The least value of an entry.
        upper: The largest.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=Box(-1, 1))
    """

    def __init__(self, lower: float | Tensor = -math.inf, upper: float | Tensor = math.inf) -> None:
        self.lower = number_or_tensor(lower)
        self.upper = number_or_tensor(upper)
        if not torch.as_tensor(self.lower <= self.upper).all():
            raise ValueError(f"Box needs lower <= upper, got {lower} and {upper}")

    def __call__(self, u: Tensor) -> Tensor:
        return torch.where((self.prox(u, 1.0) == u).all(), 0.0, math.inf).to(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return u.clamp_min(like(self.lower, u)).clamp_max(like(self.upper, u))


class NonNegative(Box):
    """The constraint u >= 0.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=NonNegative())
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class Shifted(Penalty):
    """penalty(u - shift), for any penalty. The shift is a number or broadcasts over u.

    Args:
        penalty: Any penalty.
        shift: The point that takes the place of 0.

    Example:
        >>> near_start = Shifted(L1(0.01), model.weight.detach().clone())
    """

    def __init__(self, penalty: Any, shift: float | Tensor) -> None:
        self.shift = number_or_tensor(shift)
        self.penalty = penalty
        if not torch.as_tensor(self.shift).isfinite().all():
            raise ValueError("Shifted's shift must be finite")

    def __call__(self, u: Tensor) -> Tensor:
        return self.penalty(u - like(self.shift, u))

    def prox(self, u: Tensor, step: float) -> Tensor:
        shift = like(self.shift, u)
        return self.penalty.prox(u - shift, step) + shift
