"""The defaults' step size: each entry moves by about reach / sqrt(DELAY + clock).

The reach stands for the distance to the solution. It starts small. It grows while reviews find that
going on from the start pays, and shrinks while they find the opposite.
"""

from math import hypot, inf, sqrt

from .._records import Facts, Measures
from .common import RECENT, Numbers

DELAY = 12.0
FIRST_REACH = 0.0025  # in typical entries
BOLDNESS = 6.5  # the reach over the distance
OPEN_REACH = 0.8  # in typical entries: the most, where the manifold does not bound the distance
_ROW_REACH = 1.2  # and for a table with sparse gradients
_DOUBT = 0.65  # the part of a random walk's squared distance that does not count
_GROWTH = 1.5  # the most, at one review
_NOISY_STEP = 2.8  # in typical entries: the longest norm of a step that is all noise, at the start
_NEAR = 0.1  # in typical entries: farther from its start, a parameter has nothing left to spoil
_MAKING_UP = 0.25  # in typical entries: the least reach, if all were pruned
_EARLY_REVIEWS, _REVIEW_PERIOD = 32, 4


def period_of(points: int) -> int:
    """The steps from one review to the next."""
    return 1 if points < _EARLY_REVIEWS else _REVIEW_PERIOD


def has_review(points: int) -> bool:
    return points > 0 and not points % period_of(points)


def typical_entry(facts: Facts, measures: Measures) -> float:
    """Of those that a count of zeros keeps. It is shorter where the metric makes it so."""
    square = measures.point / (facts.size * facts.density * max(facts.gain, 1.0))
    return max(sqrt(square), facts.smallest_entry)


def weighed(old: Numbers, onward: float, steps: int) -> tuple[float, float]:
    """The new `debt` and `spread`: the recent answers add up to minus their product.

    Their signs alone would give a median, which a rare class cannot move. What is beyond one spread
    has been acted on, and counts no more.
    """
    kept = old["spread"] * steps / (steps + RECENT * period_of(steps))
    spread = hypot(kept, onward)
    return (min(max(old["debt"], -1.0), 1.0) * kept - onward) / spread if spread else -1.0, spread


def reviewed(old: Numbers, debt: float, facts: Facts, measures: Measures) -> tuple[float, float]:
    """The new reach and `wandered`."""
    reach, wandered = old["reach"], old["wandered"]
    if not measures.weight:
        return reach, wandered
    entry = typical_entry(facts, measures)
    travel = measures.travel / measures.weight * facts.scale / facts.gain  # a squared distance
    # What a count of zeros takes out has to be made up for, even from a start that is optimal.
    # The squares of the smallest entries add up as the cube of their share.
    wanted = entry * (FIRST_REACH + _MAKING_UP * facts.removed**3)
    if debt <= -1:
        wanted = max(wanted, BOLDNESS * sqrt(max(travel - _DOUBT * wandered, 0.0)))
    if wanted > reach:
        most = entry * _most_entries(old, facts, measures, travel, entry)
        reach = max(reach, min(wanted, _GROWTH * reach, most))
    elif debt > 1 and _can_be_spoilt(facts, travel, entry):
        # Steps that were too long and have been undone must not keep the reach from growing again.
        reach, wandered = max(reach / sqrt(_GROWTH), wanted), min(wandered, travel / _DOUBT)
    return reach, wandered


def _can_be_spoilt(facts: Facts, travel: float, entry: float) -> bool:
    """Whether a force back to the start shows that the steps are too long.

    Under a curvature that is being learnt, points go out and come back as their manifold changes.
    """
    return travel < (_NEAR * entry) ** 2 and not (facts.compact or facts.manifold_moves)


def _farness(travel: float, entry: float) -> float:
    return max(sqrt(travel) / (_NEAR * entry), 1.0)


def _most_entries(
    old: Numbers, facts: Facts, measures: Measures, travel: float, entry: float
) -> float:
    """Noise in many entries spoils a wide layer before the loss shows it."""
    if facts.compact and not facts.by_rows:
        return inf
    step = facts.fastest * sqrt(travel) / entry if facts.fastest < inf else inf
    if facts.by_rows:  # a row's first, large gradients never fade from its squares
        return min(_ROW_REACH, step * sqrt(DELAY + old["clock"]))
    straightness = max(travel / (old["wandered"] or inf), 1.0)
    noisy = _NOISY_STEP * _farness(travel, entry) * straightness * sqrt(measures.squares)
    return min(OPEN_REACH, min(step, noisy / measures.weight) * sqrt(DELAY + old["clock"]))
