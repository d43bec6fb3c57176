"""Unusual gradients: one that is far larger than usual is clipped, unless that size lasts."""

from math import frexp

from .common import Numbers

LARGEST_SURGE = 4.0  # of the gradient's square over its usual one
_SMALLEST_LULL = 1 / 16
_LASTING = 9  # gradients in a row


def judged(old: Numbers, square: float, may_fall: bool) -> tuple[float, int, int, float]:
    """The usual square, the new `streak` and `fall`, and the factor of a lasting fall."""
    usual, streak = old["power"], old["streak"]
    if square > LARGEST_SURGE * usual > 0:
        streak = max(streak, 0) + 1
        return (square, 0, 0, 1.0) if streak == _LASTING else (usual, streak, 0, 1.0)
    if not (0 < square < _SMALLEST_LULL * usual and (streak < 0 or may_fall)):
        return usual, 0, 0, 1.0
    streak = min(streak, 0) - 1
    fall = frexp(usual / square)[1] if streak == -1 else old["fall"]
    # What falls after the first lull is convergence.
    drop = max(square / usual, 0.5**fall) if streak == -_LASTING else 1.0
    return drop * usual, streak, fall, drop
