"""Penalties of a whole tensor or matrix, which do not split into sums over entries or rows."""

import math

import torch
from torch import Size, Tensor
from torch.linalg import vector_norm

from .base import Weight, clipped, shrink_factor, water_level
from .protocol import Penalty


class L2Norm(Penalty):
    """weight * |u|, not squared, over all entries.

    Args:
        weight: Multiplies the penalty.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=L2Norm(0.1))
    """

    is_constraint, is_convex = False, True
    weight = Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * vector_norm(u)

    def prox(self, u: Tensor, step: float) -> Tensor:
        return u * shrink_factor(vector_norm(u), step * self.weight)

    def slope(self, shape: Size, entry: float) -> float:
        return self.weight / math.sqrt(shape.numel())

    def kinks(self, y: Tensor) -> Tensor:
        return (~y.any()).expand(y.shape)


class LInfNorm(Penalty):
    """weight * max |u|, over all entries.

    Args:
        weight: Multiplies the penalty.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=LInfNorm(0.1))
    """

    is_constraint, is_convex = False, True
    weight = Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * u.abs().max()

    def prox(self, u: Tensor, step: float) -> Tensor:
        level = water_level(u.abs().flatten(), step * self.weight)[0]
        return clipped(u, level.clamp_min(0))

    def slope(self, shape: Size, entry: float) -> float:
        return self.weight / math.sqrt(shape.numel())


class NuclearNorm(Penalty):
    """weight * the sum of singular values. Leading dimensions are a batch of matrices.

    Args:
        weight: The larger, the lower the rank.

    Example:
        >>> optimizer = MARSADMM([model.weight], penalty=NuclearNorm(0.1))
    """

    is_constraint, is_convex = False, True
    weight = Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(u).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        left, values, right = torch.linalg.svd(u, full_matrices=False)
        return left * (values.unsqueeze(-2) - step * self.weight).clamp_min(0) @ right

    def slope(self, shape: Size, entry: float) -> float:
        return self.weight / math.sqrt(max(shape[-2:]))

    def separates(self, dim: int, ndim: int) -> bool:
        return dim < ndim - 2


class Max(Penalty):
    """weight * the largest entry, with its sign.

    Args:
        weight: Multiplies the penalty.

    Example:
        >>> optimizer = MARSADMM([model.bias], penalty=Max(0.1))
    """

    is_constraint, is_convex = False, True
    weight = Weight()

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return self.weight * u.max()

    def prox(self, u: Tensor, step: float) -> Tensor:
        return u.clamp_max(water_level(u.flatten(), step * self.weight)[0])

    def slope(self, shape: Size, entry: float) -> float:
        return self.weight / math.sqrt(shape.numel())
