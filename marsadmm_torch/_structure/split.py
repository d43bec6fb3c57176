"""A term of the objective, as `finalize`, `minimize` and their solver all see it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._operators import IDENTITY, BoundOperator
from .._penalties.traits import asked, is_bare, is_box, stated
from .._tensors import Coefficient


@dataclass(eq=False)
class Split:
    """A term weight * g(c(x)), with the variable y that stands in for c(x)."""

    name: str
    penalty: Any
    is_constraint: bool
    y: Tensor  # it has the structure that c(x) is to have
    multiplier: Any = None  # a subgradient at y. None if the run has given none
    weight: float = 1.0
    operator: BoundOperator = IDENTITY
    param: Any = None  # what the operator is applied to, in the solver

    def __post_init__(self) -> None:
        self.is_direct = self.operator is IDENTITY
        self.is_bare = is_bare(self.penalty)
        self.is_convex = bool(stated(self.penalty, "is_convex"))
        # A bare prox may hide a weighted part beside a constraint.
        self.is_set = self.is_constraint and not self.is_bare
        self.has_value = self.is_set or (callable(self.penalty) and not self.is_constraint)

    def function(self) -> Tensor:
        """c(x), for autograd."""
        return self.operator.traced(self.param)

    def prox(self, u: Tensor, step: Coefficient) -> Tensor:
        step = step if self.weight == 1 else step * self.weight
        return self.penalty.prox(u.clone() if self.is_bare else u, step)

    def value(self, u: Tensor) -> float:
        """0 for a set, and for a g that has no value."""
        return self.weight * float(self.penalty(u)) if self.has_value and not self.is_set else 0.0

    def kinks(self) -> Tensor | None:
        return asked(self.penalty, "kinks", self.y)

    def joint_dims(self) -> list[int]:
        """Those along which the penalty does not treat the slices apart."""
        ndim = self.y.ndim
        return [dim for dim in range(ndim) if not asked(self.penalty, "separates", dim, ndim)]

    def is_box(self) -> bool:
        return is_box(self.penalty, self.y.ndim)


class Zeros:
    """The constraint that the flagged entries are 0."""

    is_constraint = True

    def __init__(self, flags: Tensor) -> None:
        self.flags = flags

    def prox(self, u: Tensor, step: float) -> Tensor:
        return torch.where(self.flags, 0.0, u)

    def separates(self, dim: int, ndim: int) -> bool:
        return True

    def kinks(self, y: Tensor) -> Tensor:
        return self.flags


def zeros_split(name: str, flags: Tensor, operator: BoundOperator, image: Tensor) -> Split:
    return Split(name, Zeros(flags), True, image.masked_fill(flags, 0), operator=operator)
