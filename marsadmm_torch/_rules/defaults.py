"""The defaults. Each part is a function of a few numbers, in a file of its own."""

from math import hypot, inf, sqrt
from typing import Any

from .._records import AVERAGE, Coefficients, Facts, Measures
from .._tensors import STEPS
from .averages import (
    QUIET_MEMORY,
    is_sliding,
    lag_limit,
    memories,
    point_weight,
    set_averages,
    was_set,
)
from .common import Numbers, Options, Rule, Start, deepest_cut, scaled_length, set_step
from .reach import DELAY, FIRST_REACH, reviewed, typical_entry
from .stiffness import floor_of, spring, stiffening
from .surges import LARGEST_SURGE, judged

_ROW_WEIGHT = 0.3  # of one visit, in a sparse row's average force


def decide(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    size, gain, by_rows, lr = facts.size, facts.gain, facts.by_rows, options.lr
    square, steps = (measures.steepness or measures.gradient) / size, old[STEPS]
    # A first gradient that comes late makes a new problem.
    if was_set(old["lag_limit"], measures) or (not old["power"] and square and old["points"] > 1):
        old = DEFAULTS.numbers
    # While the gradients pause, no time passes, and nothing is learnt of their size.
    elapsed = 1 if square or not old["power"] else 0

    reach, debt, wandered = old["reach"], old["debt"], old["wandered"]
    noise, drive = old["noise"], old["drive"]
    if measures.squares and reach and elapsed:
        reach, debt, wandered = reviewed(old, facts, measures)
        noise, drive = measures.squares / size, measures.memory / size
    elif not reach and measures.violation < 2:  # far off the manifold, sizes mislead
        reach = FIRST_REACH * typical_entry(facts, measures)
    points, slope = old["points"] + elapsed or 1, options.penalty_weight * facts.slope
    step = reach if by_rows else reach / sqrt(DELAY + old["clock"])
    eta = lr * step

    if by_rows:
        alpha, forgotten = _ROW_WEIGHT, 1.0
    else:
        alpha, forgotten = memories(points, options.momentum, noise, drive, slope)
    # A force that dies away has kept its scale, and so has the multiplier of a count.
    may_fall = forgotten >= alpha / 2 and not (facts.pulled_to_count or by_rows)
    usual, streak, fall, drop = judged(old, square, may_fall)
    clipped = LARGEST_SURGE * usual if square > LARGEST_SURGE * usual > 0 else square
    if forgotten < 1 / QUIET_MEMORY and is_sliding(
        square, drive, measures.lag / (size * gain), step
    ):
        forgotten = 1 / QUIET_MEMORY
    forgotten, noise, drive = elapsed * forgotten, drop * noise, drop * drive
    power = usual + forgotten * (clipped - usual)

    floor = floor_of(slope, facts, power / gain)
    felt = power if by_rows or facts.constrained else noise or power
    uncut = eta if lr >= 1 else max(lr, deepest_cut(facts)) * step
    rho, dual_share = spring(facts, measures, uncut, floor, felt / gain, steps)
    if facts.pulled_to_count:
        rho *= stiffening(facts.density)

    set_step(c, options, facts, eta, rho)
    set_averages(c, alpha, options.trust, point_weight(points, facts, measures))
    if clipped < square:
        c.sign *= sqrt(clipped / square)
    c.dual_added, c.length = alpha * dual_share, scaled_length(facts, eta)
    c.floor = floor = floor * sqrt(gain)
    c.squares_decay, c.squares_added, c.rescale = drop * (1 - forgotten), forgotten, sqrt(drop)
    # A penalty acts entry by entry, and so needs a step that is scaled that way.
    c.orthogonalised = facts.is_rotation and hypot(floor, sqrt(power)) == sqrt(power)
    walked = elapsed * eta * eta * noise / (noise + floor * floor) if noise else 0.0
    if by_rows:  # a row has no clock: its squares add up, and shorten its steps
        c.squares_decay, points = 1.0, 0
    return {
        STEPS: steps + 1,
        "points": points,
        "rho": rho,
        "eta": eta,
        "lag_limit": lag_limit(measures, eta * sqrt(size * gain)),
        "reach": reach,
        "clock": old["clock"] + elapsed * lr**1.5,  # short steps use up less of the decay
        "wandered": _ROW_WEIGHT * walked if by_rows else wandered + walked,
        "power": power,
        "streak": 0 if by_rows else streak,
        "fall": fall,
        "debt": debt,
        "noise": noise,
        "drive": drive,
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
        "streak": 0,  # surges in a row, or else minus the lulls
        "fall": 0,  # in halvings of the square, at the first of a streak of small gradients
        # As of the last review:
        "debt": 0,  # the verdicts against going on, less those for it
        "noise": 0.0,  # the mean of the squares s
        "drive": 0.0,  # the mean square of the average force
    },
    corrects=True,
)
