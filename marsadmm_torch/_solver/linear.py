"""The rows where every term is `L1` or a `Box`, as is usual."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._kernels import solver as compiled
from .._penalties import L1, Box, NonNegative
from .._penalties.base import like
from .._structure.split import Split
from .rows import Envelope, Rows, Steps
from .space import Space


class LinearRows(Rows):
    """All terms take each operator together, with a weight and two bounds for each row."""

    def __init__(self, splits: Sequence[Split], space: Space) -> None:
        super().__init__(splits, space)
        self.reread()

    @staticmethod
    def takes(split: Split) -> bool:
        return type(split.penalty) in (L1, Box, NonNegative) and not split.y.is_complex()

    def reread(self) -> None:
        def gathered(name: str, otherwise: float) -> Tensor:
            values = [getattr(split.penalty, name, otherwise) for split in self.splits]
            if not any(isinstance(own, Tensor) for own in values):
                return self.spread(values).contiguous()
            pairs = zip(values, self.parts(self.full(0.0)))
            return self.joined([zeros + like(own, zeros) for own, zeros in pairs])

        self._is_weighted = not all(split.is_set for split in self.splits)
        self._weights = gathered("weight", 0.0) * self.spread([own.weight for own in self.splits])
        self._bounds = (gathered("lower", -math.inf), gathered("upper", math.inf))

    def steps(self, tied: Tensor) -> Steps:
        threshold = tied * self._weights
        return [-threshold, threshold]

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        return self.projected(u - u.clamp(*steps) if self._is_weighted else u)

    def prox_and_rest(self, u: Tensor, steps: Steps) -> tuple[Tensor, Tensor]:
        """Far from a kink, u less its prox would lose the digits of a small threshold."""
        if not self._is_weighted:
            return super().prox_and_rest(u, steps)
        rest = u.clamp(*steps)
        y = self.projected(shrunk := u - rest)
        return y, rest + (shrunk - y) if self.has_constraints else rest

    def envelope(self, offset: Tensor, rho: Tensor, steps: Steps) -> Envelope:
        if not compiled.takes(self.size, self.device):
            return super().envelope(offset, rho, steps)
        held = compiled.held(offset, rho, steps[1], self._weights, *self._bounds)

        def at(c: Tensor) -> tuple[Tensor, Tensor, float, float]:
            y, pull = torch.empty_like(c), torch.empty_like(c)
            return y, pull, *compiled.call(compiled.ENVELOPE, (1, self.size, 1), held, c, y, pull)

        return at

    def projected(self, c: Tensor) -> Tensor:
        return c.clamp(*self._bounds) if self.has_constraints else c

    def value(self, y: Tensor) -> Any:
        return y.abs().dot(self._weights) if self._is_weighted else 0.0

    def kinks(self, y: Tensor) -> Tensor:
        if not self.has_constraints:
            return y == 0
        return torch.where(self.is_set, (y <= self._bounds[0]) | (y >= self._bounds[1]), y == 0)


def rows_of(splits: Sequence[Split], space: Space) -> Rows:
    return (LinearRows if splits and all(map(LinearRows.takes, splits)) else Rows)(splits, space)
