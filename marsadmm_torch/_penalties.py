"""Convex penalties g. Each has a value, `g(u)`, and `g.prox(u, step)`, the z that minimises
g(z) + |z - u|^2 / (2 step).
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad, softshrink

from ._tensors import Coefficient


class _Weight:
    """An attribute that is checked whenever it is set, so that it can change during training."""

    def __init__(self, per_entry: bool = False) -> None:
        self.per_entry = per_entry

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    if TYPE_CHECKING:  # at run time, reads go straight to the instance's __dict__

        def __get__(self, penalty: object, owner: type) -> Any: ...

    def __set__(self, penalty: object, value: Any) -> None:
        label = f"{type(penalty).__name__}'s {self.name}"
        weight = _number_or_tensor(value)
        if isinstance(weight, float):
            valid = 0 <= weight < math.inf
        elif self.per_entry:
            valid = bool((weight.isfinite() & (weight >= 0)).all())
        else:
            raise ValueError(f"{label} must be one number, not of shape {tuple(weight.shape)}")
        if not valid:
            raise ValueError(f"{label} must be finite and non-negative, got {value}")
        penalty.__dict__[self.name] = weight


def _number_or_tensor(value: Any) -> float | Tensor:
    if isinstance(value, int | float):
        return float(value)
    tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.double)
    return tensor.detach() if tensor.ndim else tensor.item()


def _like(value: float | Tensor, u: Tensor) -> Any:
    return value if isinstance(value, float) else value.to(u).expand_as(u)


def _soft_threshold(u: Tensor, threshold: Coefficient) -> Tensor:
    if not isinstance(threshold, int | float):
        return u - u.clamp_max(threshold).clamp_min_(-threshold)  # faster than one clamp
    return softshrink(u, min(threshold, torch.finfo(u.dtype).max))


def _shrink_factor(norms: Tensor, threshold: float) -> Tensor:
    return torch.where(norms > threshold, 1 - threshold / norms, 0.0)


class _Penalty:
    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"


class L1(_Penalty):
    """sum |weight * u|. The weight is a number, or a tensor that broadcasts over u."""

    weight = _Weight(per_entry=True)

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return (_like(self.weight, u) * u.abs()).sum()

    def prox(self, u: Tensor, step: Coefficient) -> Tensor:
        return _soft_threshold(u, step * _like(self.weight, u))


class ElasticNet(_Penalty):
    """weight * |u|_1 + l2_weight / 2 * |u|^2."""

    weight = _Weight(per_entry=True)
    l2_weight = _Weight()

    def __init__(self, weight: float | Tensor, l2_weight: float) -> None:
        self.weight = weight
        self.l2_weight = l2_weight

    def __call__(self, u: Tensor) -> Tensor:
        return (_like(self.weight, u) * u.abs() + self.l2_weight / 2 * u.square()).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        return _soft_threshold(u, step * _like(self.weight, u)) / (1 + step * self.l2_weight)


class GroupLasso(_Penalty):
    """weight * the sum of the groups' Euclidean norms.

    A group runs along `dim`, so by default each row of a matrix is one. Or `groups` lists disjoint
    sets of rows (indices into the first dimension); rows in no set are not penalised.
    """

    weight = _Weight()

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
        return vector_norm(rows[self.members.to(u.device)], dim=1)

    def per_row(self, factor: Tensor, u: Tensor) -> Tensor:
        owner = pad(self.owner.to(u.device), (0, len(u) - len(self.owner)), value=-1)
        return pad(factor, (0, 1), value=1.0)[owner].reshape(-1, *[1] * (u.ndim - 1))


class SparseGroupLasso(GroupLasso):
    """GroupLasso(weight, dim, groups=groups) + l1_weight * |u|_1."""

    l1_weight = _Weight(per_entry=True)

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
        return super().__call__(u) + (_like(self.l1_weight, u) * u.abs()).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        return super().prox(_soft_threshold(u, step * _like(self.l1_weight, u)), step)


class L2Norm(_Penalty):
    """weight * |u|, not squared, over all entries."""

    weight = _Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * vector_norm(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return u * _shrink_factor(vector_norm(u), step * self.weight)


class LInfNorm(_Penalty):
    """weight * max |u|, over all entries."""

    weight = _Weight()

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


class NuclearNorm(_Penalty):
    """weight * the sum of singular values. Leading dimensions are a batch of matrices."""

    weight = _Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(u).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        left, values, right = torch.linalg.svd(u, full_matrices=False)
        return left * (values - step * self.weight).clamp_min(0).unsqueeze(-2) @ right


class Huber(_Penalty):
    """weight * sum of u^2 / 2 where |u| <= delta, and of delta * (|u| - delta / 2) elsewhere."""

    weight = _Weight()
    delta = _Weight()

    def __init__(self, weight: float = 1.0, delta: float = 1.0) -> None:
        self.weight = weight
        self.delta = delta

    def __call__(self, u: Tensor) -> Tensor:
        inner = u.clamp(-self.delta, self.delta)
        return self.weight * (inner * (u - inner / 2)).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        strength = step * self.weight
        return u - strength * (u / (1 + strength)).clamp(-self.delta, self.delta)


class Box(_Penalty):
    """The constraint lower <= u <= upper: 0 inside, infinite outside. Bounds may be tensors."""

    def __init__(self, lower: float | Tensor = -math.inf, upper: float | Tensor = math.inf) -> None:
        self.lower = _number_or_tensor(lower)
        self.upper = _number_or_tensor(upper)
        if not torch.as_tensor(self.lower <= self.upper).all():
            raise ValueError(f"Box needs lower <= upper, got {lower} and {upper}")

    def __call__(self, u: Tensor) -> Tensor:
        return torch.where((self.prox(u, 1.0) == u).all(), 0.0, math.inf).to(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return u.clamp_min(_like(self.lower, u)).clamp_max(_like(self.upper, u))


class NonNegative(Box):
    """The constraint u >= 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class Shifted(_Penalty):
    """penalty(u - shift), for any penalty. The shift is a number or broadcasts over u."""

    def __init__(self, penalty: Any, shift: float | Tensor) -> None:
        self.shift = _number_or_tensor(shift)
        self.penalty = penalty
        if not torch.as_tensor(self.shift).isfinite().all():
            raise ValueError("Shifted's shift must be finite")

    def __call__(self, u: Tensor) -> Tensor:
        return self.penalty(u - _like(self.shift, u))

    def prox(self, u: Tensor, step: float) -> Tensor:
        shift = _like(self.shift, u)
        return self.penalty.prox(u - shift, step) + shift


def at_kink(penalty: Any, y: Tensor) -> Tensor:
    """The entries whose exact value is the structure that the penalty has found."""
    if isinstance(penalty, Shifted):
        return at_kink(penalty.penalty, y - _like(penalty.shift, y))
    return y == 0


def is_constraint(penalty: Any) -> bool:
    if isinstance(penalty, Shifted):
        return is_constraint(penalty.penalty)
    return isinstance(penalty, Box)
