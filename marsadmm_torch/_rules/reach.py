"""The defaults' step size: each entry moves by about reach / sqrt(DELAY + clock).

The reach stands for the distance to the solution. It starts small. It grows while reviews find that
going on from the start pays, and shrinks while they find the opposite.
"""

from math import inf, sqrt

from .._records import Facts, Measures
from .common import Numbers

DELAY = 12.0
FIRST_REACH = 0.0025  # in typical entries
BOLDNESS = 6.5  # the reach over the distance
OPEN_REACH = 0.8  # in typical entries: the most, where the manifold does not bound the distance
_DOUBT = 0.65  # the part of a random walk's squared distance that does not count
_GROWTH = 1.5  # the most, at one review
_LARGEST_DEBT = 4
_NOISY_STEP = 2.8  # in typical entries: the longest norm of a step that is all noise, at the start
_NEAR = 0.1  # in typical entries: farther from its start, a parameter has nothing left to spoil
_MAKING_UP = 0.25  # in typical entries: the least reach, if all were pruned
_EARLY_REVIEWS, _REVIEW_PERIOD = 32, 4


def has_review(points: int) -> bool:
    return points > 0 if points < _EARLY_REVIEWS else not points % _REVIEW_PERIOD


def typical_entry(facts: Facts, measures: Measures) -> float:
    """Of those that a count of zeros keeps. It is shorter where the metric makes it so."""
    square = measures.point / (facts.size * facts.density * max(facts.gain, 1.0))
    return max(sqrt(square), facts.smallest_entry)


def reviewed(old: Numbers, facts: Facts, measures: Measures) -> tuple[float, int, float]:
    """The new reach, debt and `wandered`."""
    verdict = old["debt"] + (1 if measures.onward < 0 else -1)
    reach, debt, wandered = old["reach"], min(max(verdict, 0), _LARGEST_DEBT), old["wandered"]
    if not measures.weight:
        return reach, debt, wandered
    entry = typical_entry(facts, measures)
    travel = measures.travel / measures.weight * facts.scale / facts.gain  # a squared distance
    # What a count of zeros takes out has to be made up for, even from a start that is optimal.
    # The squares of the smallest entries add up as the cube of their share.
    wanted = entry * (FIRST_REACH + _MAKING_UP * facts.removed**3)
    if verdict < 0:
        wanted = max(wanted, BOLDNESS * sqrt(max(travel - _DOUBT * wandered, 0.0)))
    if wanted > reach:
        most = entry * _most_entries(old, facts, measures, travel, _farness(travel, entry))
        reach = max(reach, min(wanted, _GROWTH * reach, most))
    elif verdict > _LARGEST_DEBT and not facts.compact and _is_near(travel, entry):
        # Steps that were too long and have been undone must not keep the reach from growing again.
        reach, wandered = max(reach / sqrt(_GROWTH), wanted), min(wandered, travel / _DOUBT)
    return reach, debt, wandered


def _is_near(travel: float, entry: float) -> bool:
    return travel < (_NEAR * entry) ** 2


def _farness(travel: float, entry: float) -> float:
    return max(sqrt(travel) / (_NEAR * entry), 1.0)


def _most_entries(
    old: Numbers, facts: Facts, measures: Measures, travel: float, farness: float
) -> float:
    """Noise in many entries spoils a wide layer before the loss shows it."""
    if facts.by_rows or facts.compact:
        return OPEN_REACH if facts.by_rows else inf
    straightness = max(travel / (old["wandered"] or inf), 1.0)
    step = _NOISY_STEP * farness * straightness * sqrt(measures.squares) / measures.weight
    return min(OPEN_REACH, step * sqrt(DELAY + old["clock"]))
