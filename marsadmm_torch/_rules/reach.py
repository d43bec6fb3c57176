"""The defaults' step size: each entry moves by about reach / sqrt(DELAY + clock).

The reach stands for the distance to the solution. It starts small. It grows while reviews find that
going on from the start pays, and shrinks while they find the opposite.
"""

from math import inf, sqrt
from typing import NamedTuple

from .._records import Facts, Measures
from .common import OFF, OPEN_REACH, Numbers, typical_entry

DELAY = 12.0
FIRST_REACH = 0.0025  # in typical entries
BOLDNESS = 6.5  # the reach over the distance
_DOUBT = 0.65  # the part of a random walk's squared distance that does not count
_GROWTH = 0.5  # the most, at one review
_SLOWING = 32  # steps, after which the growth falls as their inverse
_LARGEST_DEBT = 9
_NOISY_STEP = (
    2.8  # in typical entries: the longest norm of a step that is all noise, near the start
)
_NEAR = 0.1  # in typical entries: farther from its start, a parameter has nothing left to spoil
_MAKING_UP = 0.25  # in typical entries: the least reach, if all were pruned
_EARLY_REVIEWS, _REVIEW_PERIOD = 32, 4


class Reach(NamedTuple):
    reach: float
    debt: int  # the verdicts against going on, less those for it
    wandered: float  # the squared distance of a random walk with the same steps


def review_at(points: int, by_rows: bool) -> tuple[bool, bool]:
    """Whether there is one, and whether it judges the average, whose noise is smaller."""
    if points < _EARLY_REVIEWS or by_rows:
        return points > 0 or by_rows, False
    return not points % _REVIEW_PERIOD, "to_average" not in OFF


def reviewed(old: Numbers, facts: Facts, measures: Measures) -> Reach:
    verdict = old["debt"] + vote(measures)
    reach, wandered, entry = old["reach"], old["wandered"], typical_entry(facts, measures)
    debt = min(max(verdict, 0), _LARGEST_DEBT)
    if "debt" in OFF:
        debt = 0
    if not measures.weight:
        return Reach(reach, debt, wandered)
    travel = measures.travel / measures.weight * facts.scale / facts.gain  # a squared distance
    # The average takes ever longer to show a mistake.
    growth = 1 + min(_GROWTH, _SLOWING / (old["points"] or 1))
    if "slowing" in OFF:
        growth = 1 + _GROWTH
    # What a count of zeros takes out has to be made up for, even from a start that is optimal.
    # The squares of the smallest entries add up as the cube of their share.
    wanted = entry * (FIRST_REACH + _MAKING_UP * facts.removed**3)
    if verdict < 0:
        wanted = max(
            wanted, BOLDNESS * sqrt(max(travel - _DOUBT * wandered * ("doubt" not in OFF), 0.0))
        )
    if wanted > reach:
        reach = max(reach, min(wanted, growth * reach, largest_reach(old, facts, measures, travel)))
    elif (
        verdict > _LARGEST_DEBT
        and not facts.compact
        and travel < (_NEAR * entry) ** 2
        and "retreat" not in OFF
    ):
        # Steps that were too long and have been undone must not keep the reach from growing again.
        reach, wandered = max(reach / sqrt(growth), wanted), min(wandered, travel / _DOUBT)
    return Reach(reach, debt, wandered)


def vote(measures: Measures) -> int:
    """Against going on. The parameter's own verdict counts twice, and the pooled one once."""
    if "pooled" in OFF:
        return 2 if measures.onward < 0 else -2
    return (2 if measures.onward < 0 else -2) + (1 if measures.pooled_onward < 0 else -1)


def largest_reach(old: Numbers, facts: Facts, measures: Measures, travel: float) -> float:
    """Noise in many entries spoils a wide layer before the loss shows it."""
    entry = typical_entry(facts, measures)
    if facts.by_rows or facts.compact:
        return OPEN_REACH * entry if facts.by_rows else inf
    straightness = max(travel / (old["wandered"] or inf), 1.0)
    farness = max(sqrt(travel) / (_NEAR * entry), 1.0)
    if "straightness" in OFF:
        straightness = 1.0
    if "farness" in OFF:
        farness = 1.0
    if "noisy" in OFF:
        farness = inf
    step = _NOISY_STEP * farness * straightness * sqrt(measures.squares) / measures.weight
    return entry * min(inf if "open" in OFF else OPEN_REACH, step * sqrt(DELAY + old["clock"]))
