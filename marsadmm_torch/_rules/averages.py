"""The weights of the running averages: of the force, of its squares, and of the points."""

from collections.abc import Sequence
from functools import lru_cache
from math import sqrt
from typing import NamedTuple

from .._records import Coefficients, Facts, Measures
from .common import Numbers
from .reach import period_of
from .surges import LOWEST_CEILING, is_in_a_lull

QUIET = 1 / 7  # of the motion under pure noise, which is about alpha
WINDOW = 7  # the average of points covers about the last seventh of the run
_LONGEST_MEMORY = 100
_FRESH = 0.6  # times the root of alpha: the share of the step that follows the new force alone
_ROUNDING = 5e-6
_TRAVELLING = 2.0  # times what pure noise leaves in the square of the average force


@lru_cache(maxsize=64)  # most parameters have taken as many steps
def fading_weight(steps: int) -> float:
    """alpha: short memory while the point moves fast, and long once noise is what is left."""
    return min(2.5 * steps**-0.8, 1.0)


def force_weight(steps: int) -> float:
    """alpha for a step size that does not fall, under which an ever longer memory would ring."""
    return max(fading_weight(steps), 1 / _LONGEST_MEMORY)


def steadied(old: float, new: float, size: int, points: int) -> float:
    """The average force's mean square. In a few entries it is often small by chance, so there it is
    a geometric mean over several reviews."""
    weight = min(sqrt(size) * period_of(points) * fading_weight(points), 1.0) if old else 1.0
    return old ** (1 - weight) * new**weight


def memories(
    steps: int, momentum: float | None, noise: float, drive: float, slope: float, ceiling: float
) -> tuple[float, float, bool]:
    """The new force's weights in its average and in its squares, and whether it has died away.

    Where it has, or has no noise, a long memory rings. Squares that faded would blow a dead force
    up again, unless a penalty holds a share of the scale. Both weights tend to 0, so no batch sets
    its own scale.
    """
    fading = fading_weight(steps)
    if momentum is None:
        # The first steps' memory is too short to ring, so it stays as it is.
        damped = _FRESH * sqrt(min(fading, 1 / _LONGEST_MEMORY))
        alpha = max(fading, _signal_share(drive, noise) * damped)
    else:
        alpha = max(1 - momentum, 1 / steps)
    gamma = min(fading, alpha) / 2 if alpha * steps > 2 else 0.0
    # Between rare, large gradients the average is small, though nothing has died away.
    scale, quiet = noise + slope * slope, alpha * QUIET * LOWEST_CEILING / ceiling
    motion = 2 * drive / scale / quiet if scale else 0.0
    if motion >= 1:
        return alpha, max(gamma, 1 / steps), False
    if momentum is None:
        alpha = max(alpha, (1 - motion) * _FRESH * sqrt(alpha))
    alive = motion + (slope / (sqrt(noise) + slope) / quiet if slope else 0.0)
    return alpha, max(gamma * min(alive, 1.0), 1 / steps), alive < 1


def _signal_share(drive: float, noise: float) -> float:
    """How much of the force's square outlasts averaging. Of noise, however rare, about alpha."""
    return drive / noise if drive < noise else float(noise > 0)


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
    # Where the loss is stiff, noise or a swing shows in the average force only as alpha^2.
    if noise and 2 * drive < (QUIET * force_weight(points)) ** 2 * noise:
        return True
    speed = state["eta"] * sqrt(drive / (noise + slope * slope) if noise else drive)
    return 3 * speed * points < WINDOW * lag


class Travel(NamedTuple):
    """How one parameter moves."""

    weight: float  # about the change in the loss that a step of its makes
    size: int
    drift: float  # the square of its average force, over what pure noise would leave there
    is_quiet: bool  # its gradients have long been far smaller than they were


def travel_of(state: Numbers, momentum: float | None, slope: float, size: int) -> Travel:
    """It has no weight under a rule that keeps no average."""
    points = state.get("points")
    if points and (noise := state.get("noise")):
        alpha = fading_weight(points) if momentum is None else max(1 - momentum, 1 / points)
        weight = size * state["eta"] * sqrt(noise + slope * slope)
        return Travel(weight, size, 2 * state["drive"] / noise / alpha, is_in_a_lull(state))
    if points and (square := state.get("gradient_square")):
        drift = 2 * state["force_square"] / square / force_weight(points)
        return Travel(state["eta"] * square, size, drift, False)
    return Travel(0.0, size, 0.0, False)


def is_travelling(travels: Sequence[Travel]) -> bool:
    """Whether the average lags behind the model by more than the noise that it would remove.

    It is one answer for all parameters, since old weights in one layer do not fit new ones in the
    next.
    """
    if not (total := sum(travel.weight for travel in travels)):
        return False
    drift = sum(travel.weight * travel.drift for travel in travels) / total
    # Over few entries, noise alone often leaves more. This bounds a chi-square's tail.
    rarity = sum((travel.weight / total) ** 2 / (travel.size or 1) for travel in travels)
    chance = 1 + 4 * sqrt(rarity) + 8 * rarity
    quiet = sum(travel.weight for travel in travels if travel.is_quiet)
    return drift > max(_TRAVELLING, chance) or quiet > total / 2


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
