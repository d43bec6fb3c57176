"""A penalty about another point than 0."""

from typing import Any

import torch
from torch import Size, Tensor

from .base import like, number_or_tensor
from .protocol import Penalty
from .traits import asked, stated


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

    @property
    def is_constraint(self) -> bool | None:  # type: ignore[override]
        return stated(self.penalty, "is_constraint")

    @property
    def is_convex(self) -> bool | None:  # type: ignore[override]
        return stated(self.penalty, "is_convex")

    def __call__(self, u: Tensor) -> Tensor:
        return self.penalty(u - like(self.shift, u))

    def prox(self, u: Tensor, step: float) -> Tensor:
        shift = like(self.shift, u)
        inner = self.penalty.prox(u - shift, step)
        if self.is_constraint:  # a point inside must stay as it is, without the shift's rounding
            return torch.where(inner == u - shift, u, inner + shift)
        return inner + shift

    def slope(self, shape: Size, entry: float) -> float | None:
        return asked(self.penalty, "slope", shape, entry)

    def separates(self, dim: int, ndim: int) -> bool | None:
        return asked(self.penalty, "separates", dim, ndim)

    def kinks(self, y: Tensor) -> Tensor | None:
        return asked(self.penalty, "kinks", y - like(self.shift, y))
