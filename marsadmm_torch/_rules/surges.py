"""Unusual gradients: one that is far larger than usual is clipped, unless that size lasts."""

from math import frexp
from typing import NamedTuple

from .common import OFF, Numbers

_LARGEST_SURGE = 4.0  # of the gradient's square over its usual one
_SMALLEST_LULL = 1 / 16
_LASTING = 9  # gradients in a row


class Verdict(NamedTuple):
    usual: float  # the mean square of a gradient's entries
    clipped: float  # that of this gradient, as it is to count
    streak: int = 0  # surges in a row, or else minus the lulls
    fall: int = 0  # in halvings of the square, at the first of those lulls
    drop: float = 1.0  # the factor by which the loss's square has fallen for good


def judged(old: Numbers, square: float, may_fall: bool) -> Verdict:
    usual, streak = old["power"], old["streak"]
    if square > _LARGEST_SURGE * usual > 0 and "clip" not in OFF:
        streak = max(streak, 0) + 1
        if streak == _LASTING and "up" not in OFF:
            return Verdict(square, square)
        return Verdict(usual, _LARGEST_SURGE * usual, streak)
    if not (0 < square < _SMALLEST_LULL * usual and (streak < 0 or may_fall)) or "down" in OFF:
        return Verdict(usual, square)
    streak = min(streak, 0) - 1
    fall = frexp(usual / square)[1] if streak == -1 else old["fall"]
    # What falls after the first lull is convergence.
    drop = max(square / usual, 0.5**fall) if streak == -_LASTING else 1.0
    return Verdict(drop * usual, square, streak, fall, drop)
