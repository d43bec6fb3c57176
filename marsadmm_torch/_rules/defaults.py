"""The defaults. docs/algorithm.md gives the reasons.

Each entry moves by about eta = reach / sqrt(DELAY + clock). The reach starts small. It grows while
reviews find that going on pays, and shrinks while they find the opposite.
"""

from math import frexp, hypot, inf, sqrt
from typing import Any

from .._records import AVERAGE, Coefficients, Facts, Measures
from .._tensors import STEPS
from .averages import lag_limit, memories, point_weight, set_averages, was_set
from .common import (
    DEEPEST_CUT,
    OPEN_REACH,
    Numbers,
    Options,
    Rule,
    Start,
    floor_of,
    scaled_length,
    scaled_rho,
    set_step,
    typical_entry,
)

FIRST_REACH = 0.0025  # in typical entries
BOLDNESS = 6.5  # the reach over the distance
DOUBT = 0.65  # the part of a random walk's squared distance that does not count
NOISY_STEP = 2.8  # in typical entries: the longest norm of a step that is all noise, near the start
MAKING_UP = 0.25  # in typical entries: the least reach, if all were pruned
NEAR = 0.1  # in typical entries: farther from its start, a parameter has nothing left to spoil
GROWTH = 0.5  # the most, at one review
PATIENCE = 9  # the largest debt, and the steps after which a new size of gradient is the usual one
DELAY = 12.0
LARGEST_SURGE = 2.0  # of the gradient over its usual size
STIFFEST = 3.5  # times the usual rho. At 4, eta rho / floor is 2, and the spring is unstable
ROW_WEIGHT = 0.3  # of one visit, in a sparse row's average force
# Every early step has a review. Later ones judge the average, whose noise is smaller.
EARLY_REVIEWS, REVIEW_PERIOD = 32, 4


def decide(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    if was_set(old["lag_limit"], measures):
        old = {**DEFAULTS.numbers, STEPS: old[STEPS]}
    reach, debt, noise, drive = old["reach"], old["debt"], old["noise"], old["drive"]
    wandered = old["wandered"]
    if measures.squares and reach:
        reach, debt, wandered = _reviewed(old, facts, measures)
        noise, drive = measures.squares / facts.size, measures.memory / facts.size
    elif not reach and measures.violation < 2:  # far off the manifold, sizes mislead
        reach = FIRST_REACH * typical_entry(facts, measures)
    by_rows, points, lr = facts.by_rows, old["points"] + 1, options.lr
    step = reach if by_rows else reach / sqrt(DELAY + old["clock"])
    eta, slope = lr * step, options.penalty_weight * facts.slope
    if by_rows:
        alpha, forgotten = ROW_WEIGHT, 1.0
    else:
        alpha, forgotten = memories(points, options.momentum, noise, drive, slope)

    square, usual, drop = measures.gradient / facts.size, old["power"], 1.0
    # A force that dies away has kept its scale, and so has the multiplier of a count.
    may_fall = forgotten >= alpha / 2 and not facts.pulled_to_count
    streak = 0 if by_rows else _streak(old["streak"], square, usual, may_fall)
    fall = frexp(usual / square)[1] if streak == -1 else old["fall"]
    if streak == PATIENCE:  # the loss has a larger scale now
        usual, streak = square, 0
    elif streak == -PATIENCE:  # a smaller one. A fall after the first step is convergence
        drop = max(square / usual, 0.5**fall)
        usual, noise, drive = drop * usual, drop * noise, drop * drive
    clipped = LARGEST_SURGE**2 * usual if square > LARGEST_SURGE**2 * usual > 0 else square
    power = usual + forgotten * (clipped - usual)

    floor = floor_of(slope, facts, power)
    felt = power if by_rows or facts.constrained else noise or power
    rho = scaled_rho(facts, measures, eta if lr > DEEPEST_CUT else DEEPEST_CUT * step, floor, felt)
    if facts.pulled_to_count:  # the kept entries' longer step must not slacken the others' spring
        rho *= min(facts.density**-0.5, STIFFEST)

    set_step(c, options, facts, eta, rho)
    set_averages(c, alpha, options.trust, point_weight(points, facts, measures))
    if clipped < square:
        c.sign *= sqrt(clipped / square)
    c.floor, c.length = floor * sqrt(facts.gain), scaled_length(facts, eta)
    c.squares_decay, c.squares_added, c.rescale = drop * (1 - forgotten), forgotten, sqrt(drop)
    # A penalty acts entry by entry, and so needs a step that is scaled that way.
    c.orthogonalised = facts.is_rotation and hypot(floor, sqrt(power)) == sqrt(power)
    walked = eta * eta * noise / (noise + floor * floor) if noise else 0.0
    if by_rows:  # a row has no clock: its squares add up, and shorten its steps
        c.squares_decay, points = 1.0, 0
    return {
        STEPS: old[STEPS] + 1,
        "points": points,
        "rho": rho,
        "eta": eta,
        "lag_limit": lag_limit(measures, eta * sqrt(facts.size * facts.gain)),
        "reach": reach,
        "clock": old["clock"] + lr**1.5,  # short steps use up less of the decay
        "wandered": ROW_WEIGHT * walked if by_rows else wandered + walked,
        "power": power,
        "streak": streak,
        "fall": fall,
        "debt": debt,
        "noise": noise,
        "drive": drive,
    }


def _streak(streak: int, square: float, usual: float, may_fall: bool) -> int:
    """Surges in a row, or else minus the gradients in a row that were far smaller than usual."""
    if square > LARGEST_SURGE**2 * usual > 0:
        return max(streak, 0) + 1
    if 0 < square < usual / LARGEST_SURGE**4 and (streak < 0 or may_fall):
        return min(streak, 0) - 1
    return 0


def _reviewed(old: Numbers, facts: Facts, measures: Measures) -> tuple[float, int, float]:
    """The new reach, debt and `wandered`."""
    # The parameter's own verdict counts twice, and the pooled one once.
    debt = old["debt"] + (2 if measures.onward < 0 else -2) + (1 if facts.pooled_onward < 0 else -1)
    verdict, debt = debt, min(max(debt, 0), PATIENCE)
    reach, wandered, entry = old["reach"], old["wandered"], typical_entry(facts, measures)
    if not measures.weight:
        return reach, debt, wandered
    travel = measures.travel / measures.weight / facts.gain  # a squared distance
    # The average takes ever longer to show a mistake.
    growth = 1 + min(GROWTH, EARLY_REVIEWS / (old["points"] or 1))
    # What a count of zeros takes out has to be made up for, even from a start that is optimal.
    # The squares of the smallest entries add up as the cube of their share.
    wanted = entry * (FIRST_REACH + MAKING_UP * facts.removed**3)
    if verdict < 0:
        wanted = max(wanted, BOLDNESS * sqrt(max(travel - DOUBT * wandered, 0.0)))
    if wanted > reach:
        reach = max(reach, min(wanted, growth * reach, _most(old, facts, measures, travel)))
    elif verdict > PATIENCE and not facts.compact and travel < (NEAR * entry) ** 2:
        # Steps that were too long and have been undone must not keep the reach from growing again.
        reach, wandered = max(reach / sqrt(growth), wanted), min(wandered, travel / DOUBT)
    return reach, debt, wandered


def _most(old: Numbers, facts: Facts, measures: Measures, travel: float) -> float:
    """The largest reach. Noise in many entries spoils a wide layer before the loss shows it."""
    entry = typical_entry(facts, measures)
    if facts.by_rows or facts.compact:
        return OPEN_REACH * entry if facts.by_rows else inf
    straightness = max(travel / (old["wandered"] or inf), 1.0)
    farness = max(sqrt(travel) / (NEAR * entry), 1.0)
    step = NOISY_STEP * farness * straightness * sqrt(measures.squares) / measures.weight
    return entry * min(OPEN_REACH, step * sqrt(DELAY + old["clock"]))


DEFAULTS = Rule(
    decide,
    AVERAGE,
    memory="force",
    tensors={
        "force": Start.ZEROS,
        "squares": Start.ZEROS,
        "average": Start.POINT,
        "start": Start.POINT,
    },
    numbers={
        "points": 0,  # steps since the start, which is where x was last set
        "eta": 0.0,
        "lag_limit": inf,
        "reach": 0.0,
        "clock": 0.0,
        "wandered": 0.0,  # the squared distance of a random walk with the same steps
        "power": 0.0,  # the mean square of the gradient's entries
        "streak": 0,
        "fall": 0,  # in halvings of the square, at the first of a streak of small gradients
        # As of the last review:
        "debt": 0,  # the verdicts against going on, less those for it
        "noise": 0.0,  # the mean of the squares s
        "drive": 0.0,  # the mean square of the average force
    },
    corrects=True,
)
