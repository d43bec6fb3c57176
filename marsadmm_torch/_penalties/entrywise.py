"""Penalties that are sums over the entries. A complex entry counts by its modulus."""

import torch
from torch import Size, Tensor

from .._tensors import Coefficient
from .base import Weight, clipped, like, root_mean_square, soft_threshold
from .protocol import Penalty


class L1(Penalty):
    """sum |weight * u|. The weight is a number, or a tensor that broadcasts over u.

    Args:
        weight: The larger, the more zeros.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=L1(0.01))
    """

    is_constraint, is_convex = False, True
    weight = Weight(per_entry=True)

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        self.weight = weight

    def __call__(self, u: Tensor) -> Tensor:
        return (like(self.weight, u) * u.abs()).sum()

    def prox(self, u: Tensor, step: Coefficient) -> Tensor:
        return soft_threshold(u, step * like(self.weight, u))

    def slope(self, shape: Size, entry: float) -> float:
        return root_mean_square(self.weight)

    def separates(self, dim: int, ndim: int) -> bool:
        return True

    def kinks(self, y: Tensor) -> Tensor:
        return y == 0


class ElasticNet(Penalty):
    """weight * |u|_1 + l2_weight / 2 * |u|^2.

    Args:
        weight: Of the L1 norm: a number, or a tensor that broadcasts over u.
        l2_weight: Of half the squared norm.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=ElasticNet(0.01, 0.1))
    """

    is_constraint, is_convex = False, True
    weight = Weight(per_entry=True)
    l2_weight = Weight()

    def __init__(self, weight: float | Tensor, l2_weight: float) -> None:
        self.weight = weight
        self.l2_weight = l2_weight

    def __call__(self, u: Tensor) -> Tensor:
        sizes = u.abs()
        return (sizes * (like(self.weight, u) + self.l2_weight / 2 * sizes)).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        return soft_threshold(u, step * like(self.weight, u)) / (1 + step * self.l2_weight)

    def slope(self, shape: Size, entry: float) -> float:
        return root_mean_square(self.weight) + self.l2_weight * entry

    def separates(self, dim: int, ndim: int) -> bool:
        return True

    def kinks(self, y: Tensor) -> Tensor:
        return y == 0


class Huber(Penalty):
    """weight * sum of u^2 / 2 where |u| <= delta, and of delta * (|u| - delta / 2) elsewhere.

    Args:
        weight: Multiplies the penalty.
        delta: Where it turns from quadratic to linear.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=Huber(0.1, delta=0.5))
    """

    is_constraint, is_convex = False, True
    weight = Weight()
    delta = Weight()

    def __init__(self, weight: float = 1.0, delta: float = 1.0) -> None:
        self.weight = weight
        self.delta = delta

    def __call__(self, u: Tensor) -> Tensor:
        inner = u.abs().clamp_max(self.delta)
        return self.weight * (inner * (u.abs() - inner / 2)).sum()

    def prox(self, u: Tensor, step: float) -> Tensor:
        strength = step * self.weight
        return u - strength * clipped(u / (1 + strength), self.delta)

    def slope(self, shape: Size, entry: float) -> float:
        return self.weight * min(self.delta, entry)

    def separates(self, dim: int, ndim: int) -> bool:
        return True

    def kinks(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y, dtype=torch.bool)


class MCP(Penalty):
    """The minimax concave penalty: exact zeros, and no shrinking of large entries.

    An entry costs weight |u| - u^2 / (2 gamma) up to |u| = gamma weight, and no more beyond.

    Args:
        weight: The larger, the more zeros. A number, or a tensor that broadcasts over u.
        gamma: The larger, the more it is like `L1`.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=MCP(0.01))
    """

    is_constraint = is_convex = False
    weight = Weight(per_entry=True)
    gamma = Weight(positive=True)

    def __init__(self, weight: float | Tensor, gamma: float = 3.0) -> None:
        self.weight = weight
        self.gamma = gamma

    def __call__(self, u: Tensor) -> Tensor:
        weight = like(self.weight, u)
        size = u.abs().clamp_max(self.gamma * weight)
        return (size * (weight - size / (2 * self.gamma))).sum()

    def prox(self, u: Tensor, step: Coefficient) -> Tensor:
        # From a step of gamma on it is a hard threshold, which grows with the step's root.
        weight, share = like(self.weight, u), step / self.gamma
        hard = (share + 1 + abs(share - 1)) / 2
        firm = soft_threshold(u, step * weight) / (1 - share * (share < 1))
        return torch.where(u.abs() > self.gamma * weight * hard**0.5, u, firm)

    def slope(self, shape: Size, entry: float) -> float:
        return root_mean_square(self.weight)

    def separates(self, dim: int, ndim: int) -> bool:
        return True

    def kinks(self, y: Tensor) -> Tensor:
        return y == 0
