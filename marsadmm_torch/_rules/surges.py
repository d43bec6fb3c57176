"""Unusual gradients: one far larger than usual is clipped, and a lasting change is followed.

Sizes are mean squares. The ceiling is the most that one may be, as a multiple of the usual one.
"""

from math import frexp

from .common import RECENT, Numbers

LOWEST_CEILING = 4.0
_RISE = 1.3  # each streak of clipped gradients raises the ceiling to this power


def clip(old: Numbers, square: float) -> float:
    limit = old["ceiling"] * old["power"]
    return limit if square > limit > 0 else square


def next_ceiling(old: Numbers, square: float, streak: int, steps: int) -> float:
    """A few surges raise it little, and a dozen as far as they ask.

    It sinks only as a power of the steps, so ever fewer gradients are clipped.
    """
    if streak == 1:
        most = LOWEST_CEILING + steps  # no one of that many squares is more times their mean
        return min(old["ceiling"] ** _RISE, LOWEST_CEILING * square / old["power"], most)
    sunk = old["ceiling"] * steps / (steps + RECENT)
    return sunk if sunk > LOWEST_CEILING else LOWEST_CEILING


def caution(ceiling: float) -> float:
    """A factor of the step size. A gradient that is let through at a high ceiling throws x far."""
    share = LOWEST_CEILING * LOWEST_CEILING / ceiling
    return share ** (1 / 3) if share < 1 else 1.0


def is_in_a_lull(old: Numbers) -> bool:
    """Whether the gradients have been small for longer than rare, large ones can explain."""
    return -old.get("streak", 0) >= 2 * old.get("ceiling", LOWEST_CEILING)


def change_of_scale(
    old: Numbers, square: float, may_fall: bool, is_far: bool
) -> tuple[int, int, float]:
    """The new `streak` and `fall`, and the factor by which the loss's square has changed for good.

    A high ceiling tells of rare, large gradients, between which long and deep lulls are normal.
    """
    usual, ceiling = old["power"], old["ceiling"]
    if square > ceiling * usual > 0:
        streak = max(old["streak"], 0)
        return (streak + 1, 0, 1.0) if streak < 2 * LOWEST_CEILING else (0, 0, square / usual)
    if not 0 < square * ceiling * ceiling < usual:
        return 0, 0, 1.0
    # A gradient that shrinks step by step is converging, unless x still has far to go.
    streak, before = min(old["streak"], 0), usual if is_far else min(old["last"], usual)
    if not (streak or (may_fall and LOWEST_CEILING * square < before)):
        return 0, 0, 1.0
    fall = old["fall"] if streak else frexp(before / square)[1]
    if not is_in_a_lull(old):
        return streak - 1, fall, 1.0
    return streak - 1, 0, max(square / usual, 0.5**fall)  # with `fall` at 0, it drops only once
