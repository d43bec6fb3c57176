"""Brings in the zeros of the counts bit by bit. The first pattern that x meets is seldom good."""

from collections.abc import Sequence

from torch import Tensor

from .._penalties.counts import Count
from .._structure.split import Split

_LEFT = 0.93  # each round leaves this share of the zeros that were still to come
_NEARLY = 1.01  # times the entries that are kept in the end


class Ramp:
    """It is over unless it is started.

    Attributes:
        progress: The part of the zeros that is due.
    """

    def __init__(self, splits: Sequence[Split]) -> None:
        self._splits, self.progress = splits, 1.0
        counts = [own for own in splits if isinstance(own.penalty, Count)]
        self._pools = [(own.penalty, own.penalty.units(own.y.shape)) for own in counts]
        self.has_counts = bool(counts)

    def start(self, images: Sequence[Tensor]) -> None:
        """Unless each count's argument has just the zeros that it asks for."""
        for split, c in zip(self._splits, images):
            if isinstance(split.penalty, Count) and not split.penalty.support(c).equal(c != 0):
                self.progress = 0.0

    def advance(self) -> bool:
        """By one round. Returns False if it was over already."""
        if self.progress == 1:
            return False
        is_over = all(
            count.kept(units, self.progress) <= _NEARLY * count.kept(units)
            for count, units in self._pools
        )
        self.progress = 1.0 if is_over else 1 - _LEFT * (1 - self.progress)
        return True
