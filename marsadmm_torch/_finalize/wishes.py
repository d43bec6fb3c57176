"""What each term asks of the final point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._operators import BoundOperator
from .._penalties.traits import asked, is_box, safe_prox


class Wish(NamedTuple):
    """A term weight * g(A x), with the y whose structure A x is to have."""

    name: str
    penalty: Any
    operator: BoundOperator
    is_constraint: bool
    y: Tensor
    weight: float = 1.0
    subgradient: Callable[[], Tensor] | None = None  # at y. Few need it, and it takes a pass

    def prox(self, u: Tensor, step: float) -> Tensor:
        return safe_prox(self.penalty, u, step * self.weight)

    def kinks(self) -> Tensor | None:
        return asked(self.penalty, "kinks", self.y)

    def is_box(self) -> bool:
        return is_box(self.penalty, self.y.ndim)


class Zeros:
    """The constraint that the flagged entries are 0."""

    is_constraint = True

    def __init__(self, flags: Tensor) -> None:
        self.flags = flags

    def prox(self, u: Tensor, step: float) -> Tensor:
        return torch.where(self.flags, 0.0, u)

    def kinks(self, y: Tensor) -> Tensor:
        return self.flags


def zeros_wish(name: str, flags: Tensor, operator: BoundOperator, image: Tensor) -> Wish:
    return Wish(name, Zeros(flags), operator, True, image.masked_fill(flags, 0))
