"""The weights of the running averages: of the force, and of the points."""

import math
from functools import lru_cache

from .._records import Report

LONGEST_MEMORY = 100
WINDOW = 7  # the average of points covers about the last seventh of the run
_ROUNDING = 1e-5


@lru_cache(maxsize=64)  # a group's parameters mostly have one count
def force_weight(count: int) -> float:
    """alpha: short memory while the point moves fast, and long once noise is what is left."""
    return min(max(2.5 * count**-0.8, 1 / LONGEST_MEMORY), 1.0)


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
