"""The weights of the running averages: of the force, of its squares, and of the points."""

import math
from functools import lru_cache

from .._records import Report

LONGEST_MEMORY, QUIET_MEMORY = 100, 20
QUIET = 1 / 7  # of the direction's mean square under pure noise, which is about alpha
WINDOW = 7  # the average of points covers about the last seventh of the run
_ROUNDING = 1e-5


@lru_cache(maxsize=64)  # a group's parameters mostly have one count
def force_weight(count: int) -> float:
    """alpha: short memory while the point moves fast, and long once noise is what is left."""
    return min(max(2.5 * count**-0.8, 1 / LONGEST_MEMORY), 1.0)


def memories(count: int, momentum: float | None, motion: float, held: float) -> tuple[float, float]:
    """alpha and the squares' weight, given the mean square of the last scaled direction.

    Where the force dies away, a long memory rings, and squares that faded would blow the force up
    again, unless a penalty holds a share of the scale.
    """
    alpha = force_weight(count) if momentum is None else max(1 - momentum, 1 / count)
    quiet = alpha * QUIET
    if motion >= quiet:
        return alpha, max(1 / count, alpha / 2)
    least = (1 - motion / quiet) / QUIET_MEMORY if momentum is None else 0.0
    return max(alpha, least), max(1 / count, min(motion + held, quiet) / QUIET / 2)


def fresh_share(alpha: float) -> float:
    """An average lags and would oscillate. This share of the new force damps that."""
    return 0.6 * math.sqrt(alpha)


def point_weight(points: int) -> float:
    return WINDOW / (points + WINDOW - 1)


def lag_limit(lag: float, point: float) -> float:
    """From squared norms, the farthest that x can be from its average unless it was set."""
    return 2 * math.sqrt(lag) + _ROUNDING * math.sqrt(point)


def was_set(report: Report, limit: float, eta: float) -> bool:
    """Whether someone changed x before the reported step, so that its average is of another run."""
    return math.sqrt(report.lag) > limit + 4 * eta * math.sqrt(report.length)
