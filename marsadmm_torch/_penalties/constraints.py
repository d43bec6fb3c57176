"""Convex sets, as penalties that are 0 inside and infinite outside."""

import math

import torch
from torch import Tensor

from .base import like, number_or_tensor, water_level
from .protocol import Penalty


class Box(Penalty):
    """The constraint lower <= u <= upper: 0 inside, infinite outside. Bounds may be tensors.

    Args:
        lower: The least value of an entry.
        upper: The largest.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=Box(-1, 1))
    """

    is_constraint = is_convex = True

    def __init__(self, lower: float | Tensor = -math.inf, upper: float | Tensor = math.inf) -> None:
        self.lower = number_or_tensor(lower)
        self.upper = number_or_tensor(upper)
        if not torch.as_tensor(self.lower <= self.upper).all():
            raise ValueError(f"Box needs lower <= upper, got {lower} and {upper}")

    def __call__(self, u: Tensor) -> Tensor:
        return torch.where((self.prox(u, 1.0) == u).all(), 0.0, math.inf).to(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return u.clamp_min(like(self.lower, u)).clamp_max(like(self.upper, u))

    def separates(self, dim: int, ndim: int) -> bool:
        return True

    def kinks(self, y: Tensor) -> Tensor:
        return (y <= like(self.lower, y)) | (y >= like(self.upper, y))


class NonNegative(Box):
    """The constraint u >= 0.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=NonNegative())
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class Simplex(Penalty):
    """The constraint that along `dim`, entries are non-negative and sum to 1.

    Args:
        dim: The dimension that each distribution runs along.

    Example:
        >>> optimizer = MARSADMM([model.bias], penalty=Simplex())
    """

    is_constraint = is_convex = True

    def __init__(self, dim: int = -1) -> None:
        if isinstance(dim, bool) or not isinstance(dim, int):
            raise TypeError(f"Simplex's dim must be one whole number, got {dim!r}")
        self.dim = dim

    def __call__(self, u: Tensor) -> Tensor:
        rounding = 8 * torch.finfo(u.dtype).eps * math.sqrt(u.size(self.dim))
        met = (u >= 0).all() & ((u.sum(self.dim) - 1).abs() <= rounding).all()
        return torch.where(met, 0.0, math.inf).to(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        lines = u.movedim(self.dim, -1)
        lines = lines - lines.amax(-1, keepdim=True)  # or large entries would round the sum
        return (lines - water_level(lines, 1.0)).clamp_min(0).movedim(-1, self.dim)

    def separates(self, dim: int, ndim: int) -> bool:
        return dim != self.dim % ndim
