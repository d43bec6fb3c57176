"""The weights of the running averages: of the force, of its squares, and of the points."""

from math import sqrt

from .._records import Measures

LONGEST_MEMORY, QUIET_MEMORY = 100, 20
QUIET = 1 / 7  # of the motion under pure noise, which is about alpha
WINDOW = 7  # the average of points covers about the last seventh of the run
_ROUNDING = 1e-5


def force_weight(count: int) -> float:
    """alpha: short memory while the point moves fast, and long once noise is what is left."""
    return min(max(2.5 * count**-0.8, 1 / LONGEST_MEMORY), 1.0)


def memories(count: int, momentum: float | None, motion: float, held: float) -> tuple[float, float]:
    """alpha and the squares' weight. `held` is the penalties' share of the scale.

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
    return 0.6 * sqrt(alpha)


def point_weight(points: int) -> float:
    return WINDOW / (points + WINDOW - 1)


def lag_limit(measures: Measures, length: float) -> float:
    """The farthest that x can be from its average after a step, unless someone has set it.

    An edit that comes at every step is in the lag already, and so does not count.
    """
    return 2 * (sqrt(measures.lag) + length) + _ROUNDING * sqrt(measures.point)


def was_set(limit: float, measures: Measures) -> bool:
    return sqrt(measures.lag) > limit
