"""The defaults. docs/algorithm.md gives the reasons.

Each entry moves by about eta = reach / sqrt(DELAY + clock). The reach starts small, and grows with
the distance that the parameter has travelled beyond what noise alone would explain, for as long as
travelling pays.
"""

from math import inf, sqrt
from typing import Any

from .._records import AVERAGE, Coefficients, Facts, Measures
from .._tensors import STEPS
from .averages import lag_limit, memories, set_averages, was_set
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
GROWTH = 0.5  # the most, at one review
LATE_GROWTH = 32.0  # over the steps so far: the average takes ever longer to show a mistake
LARGEST_DEBT = 6
DELAY = 12.0
LARGEST_SURGE = 2.0  # of the gradient over its usual size
LASTING = 10  # steps in a row, after which another size of the gradient is the usual one
_UNFELT = 1e-16
STIFFEST = 3.5  # times the usual rho. At 4, eta rho / floor is 2, and the spring is unstable
ROW_WEIGHT = 0.3  # of one visit, in a sparse row's average force
# Every early step has a review. Later ones judge the average, whose noise is smaller.
EARLY_REVIEWS, REVIEW_PERIOD = 32, 4


def decide(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    if was_set(old["lag_limit"], measures):
        old = {**DEFAULTS.numbers, STEPS: old[STEPS]}
    elif measures.squares:
        old = _reviewed(old, facts, measures)
    reach, noise = old["reach"] or _first_reach(facts, measures), old["noise"]
    drive = old["drive"]
    step = reach if facts.by_rows else reach / sqrt(DELAY + old["clock"])
    eta, points = options.lr * step, old["points"] + 1

    slope, square = options.penalty_weight * facts.slope, measures.gradient / facts.size
    if facts.by_rows:
        alpha, forgotten = ROW_WEIGHT, 1.0
    else:
        alpha, forgotten = memories(points, options.momentum, noise, drive, slope)
    usual, streak, drop = old["power"], _streak(old, square, forgotten < alpha / 2), 1.0
    if abs(streak) == LASTING and not facts.by_rows:  # the loss has another scale now
        usual, streak, drop = square, 0, min(square / usual, 1.0)
        noise, drive = drop * noise, drop * drive
    counted = min(square, LARGEST_SURGE**2 * usual) if usual and not facts.by_rows else square
    power = usual + forgotten * (counted - usual)
    floor = floor_of(slope, facts, power)
    felt = power if facts.by_rows or facts.constrained else noise or power
    rho = scaled_rho(facts, measures, step * max(options.lr, DEEPEST_CUT), floor, felt)
    if facts.pulled_to_count:  # the kept entries' longer step must not slacken the others' spring
        rho *= min(facts.density**-0.5, STIFFEST)

    set_step(c, options, facts, eta, rho)
    set_averages(c, alpha, options.trust, points)
    if square > LARGEST_SURGE**2 * usual > 0:
        c.sign *= LARGEST_SURGE * sqrt(usual / square)
    c.floor, c.length = floor * sqrt(facts.gain), scaled_length(facts, eta)
    c.squares_decay, c.squares_added, c.rescale = drop * (1 - forgotten), forgotten, sqrt(drop)
    c.orthogonalised = facts.is_rotation and floor * floor <= _UNFELT * power
    walked = eta**2 * noise / (noise + floor**2) if noise else 0.0
    if facts.by_rows:  # a row has no clock: its squares add up, and shorten its steps
        c.squares_decay, points = 1.0, 0
    return {
        STEPS: old[STEPS] + 1,
        "points": points,
        "rho": rho,
        "eta": eta,
        "lag_limit": lag_limit(measures, eta * sqrt(facts.size * facts.gain)),
        "reach": reach,
        "clock": old["clock"] + options.lr**1.5,  # short steps use up less of the decay
        "wandered": ROW_WEIGHT * walked if facts.by_rows else old["wandered"] + walked,
        "power": power,
        "debt": old["debt"],
        "noise": noise,
        "drive": drive,
        "streak": 0 if facts.by_rows else streak,
        "verdict": old["verdict"],
    }


def _streak(old: Numbers, square: float, is_dying_away: bool) -> int:
    """Gradients in a row that were clipped, or else minus those that were far smaller than usual."""
    streak, usual = old["streak"], old["power"]
    if square > LARGEST_SURGE**2 * usual > 0:
        return max(streak, 0) + 1
    if 0 < square < usual / LARGEST_SURGE**4 and (streak < 0 or not is_dying_away):
        return min(streak, 0) - 1
    return 0


def _first_reach(facts: Facts, measures: Measures) -> float:
    """Far off the manifold sizes mislead, and the step only brings the point back."""
    return FIRST_REACH * typical_entry(facts, measures) if measures.violation < 2 else 0.0


def _reviewed(old: Numbers, facts: Facts, measures: Measures) -> Numbers:
    debt = min(old["debt"] + (1 if facts.pooled_onward < 0 else -1), LARGEST_DEBT)
    reach = old["reach"]
    if debt < 0 and measures.weight:
        distance = measures.travel / measures.weight / facts.gain
        wanted = BOLDNESS * sqrt(max(distance - DOUBT * old["wandered"], 0.0))
        bounded = facts.compact and not facts.by_rows
        most = inf if bounded else OPEN_REACH * typical_entry(facts, measures)
        growth = 1 + min(GROWTH, LATE_GROWTH / max(old["points"], 1))
        reach = max(reach, min(wanted, most, growth * reach))
    return {
        **old,
        "debt": max(debt, 0),
        "reach": reach,
        "noise": measures.squares / facts.size,
        "drive": measures.memory / facts.size,
    }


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
        # As of the last review:
        "verdict": 0,
        "debt": 0,  # reviews that found the force against the way, less those that found it onward
        "noise": 0.0,  # the mean of the squares s
        "drive": 0.0,  # the mean square of the average force
    },
    corrects=True,
)
