"""The weights of the running averages: of the force, and of the points."""

import math

from .._records import Report

FRESH_SHARE = 0.05  # an average lags and would oscillate; a share of the new force damps that
LONGEST_MEMORY = 50
WINDOW = 7  # the average of points covers about the last seventh of the run
_ROUNDING = 1e-5


def force_weight(count: int) -> float:
    """alpha: short memory while the point moves fast, and long once noise is what is left."""
    weight = 3 * count**-0.8
    return 1.0 if weight > 1 else max(weight, 1 / LONGEST_MEMORY)


def point_weight(points: int) -> float:
    return WINDOW / (points + WINDOW - 1)


def lag_limit(lag: float, point: float) -> float:
    """From squared norms, the farthest that x can be from its average unless it was set."""
    return 2 * math.sqrt(lag) + _ROUNDING * math.sqrt(point)


def was_set(report: Report, limit: float, eta: float) -> bool:
    """Whether someone changed x before the reported step, so that its average is of another run."""
    return math.sqrt(report.lag) > limit + 4 * eta * math.sqrt(report.length)
