"""The weights of the running averages: of the force, of its squares, and of the points."""

from functools import lru_cache
from math import sqrt

from .._records import Coefficients, Facts, Measures
from .common import Numbers

LONGEST_MEMORY, QUIET_MEMORY = 100, 20
QUIET = 1 / 7  # of the motion under pure noise, which is about alpha
WINDOW = 7  # the average of points covers about the last seventh of the run
_FRESH = 0.6  # times the root of alpha: the share of the step that follows the new force alone
_ROUNDING = 5e-6


@lru_cache(maxsize=64)  # most parameters have taken as many steps
def force_weight(steps: int) -> float:
    """alpha: short memory while the point moves fast, and long once noise is what is left."""
    return min(max(2.5 * steps**-0.8, 1 / LONGEST_MEMORY), 1.0)


def memories(
    steps: int, momentum: float | None, noise: float, drive: float, slope: float
) -> tuple[float, float]:
    """The new force's weights in its average, and in that of its squares.

    Where the force dies away, a long memory rings, and squares that faded would blow the force up
    again, unless a penalty holds a share of the scale.
    """
    alpha = force_weight(steps) if momentum is None else max(1 - momentum, 1 / steps)
    scale, quiet = noise + slope * slope, alpha * QUIET
    motion = 2 * drive / scale if scale else 0.0
    if motion >= quiet:
        return alpha, alpha / 2 if alpha * steps > 2 else 1 / steps
    held = slope / (sqrt(noise) + slope) if slope else 0.0
    least = (1 - motion / quiet) / QUIET_MEMORY if momentum is None else 0.0
    return max(alpha, least), max(1 / steps, min(motion + held, quiet) / QUIET / 2)


def is_sliding(square: float, drive: float, squared_lag: float, eta: float) -> bool:
    """Whether x is on its way down a slope without noise. Old squares would only hold it back."""
    return drive > square / 4 and squared_lag > eta * eta


def point_weight(points: int, facts: Facts, measures: Measures) -> float:
    """Of the new point in the average. It must move that by more than rounding swallows."""
    weight, least = WINDOW / (points + WINDOW - 1), 16 * facts.eps * facts.eps * measures.point
    if weight * weight * measures.lag >= least:
        return weight
    return max(weight, sqrt(least / max(measures.lag, 4 * least)))


def has_settled(state: Numbers, slope: float, lag: float) -> bool:
    """Whether the last point is better than the average, which is `lag` away in a typical entry.

    It is if the force has died away, or if x moves far more slowly than the average, which then
    only trails behind it.
    """
    drive, noise, points = state["drive"], state.get("noise"), state.get("points") or 1
    # Under a penalty the squares fade, and x may swing too fast for the average force to show.
    if noise and not slope and 2 * drive < QUIET**2 * force_weight(points) * noise:
        return True
    speed = state["eta"] * sqrt(drive / (noise + slope * slope) if noise else drive)
    return 3 * speed * points < WINDOW * lag


def set_averages(c: Coefficients, alpha: float, trust: float, averaged: float) -> None:
    """An average lags and would oscillate. The new force, or its correction, damps that."""
    c.added = c.dual_added = alpha
    c.correction = trust * (1 - alpha) / alpha
    c.fresh = _FRESH * sqrt(alpha) * (1 - trust)
    c.pull_gain, c.averaged = (1 - c.fresh) * (1 - alpha), averaged


def lag_limit(measures: Measures, length: float) -> float:
    """The farthest that x can be from its average after a step, unless someone has set it.

    An edit that comes at every step is in the lag already, and so does not count.
    """
    # A step also brings back a point that is a little off its manifold.
    slack = _ROUNDING + (measures.violation if measures.violation < 1 else 0.0)
    return 2 * (sqrt(measures.lag) + length) + 2 * slack * sqrt(measures.point)


def was_set(limit: float, measures: Measures) -> bool:
    return sqrt(measures.lag) > limit
