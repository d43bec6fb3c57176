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
from .common import (
    KK,
    OFF,
    Numbers,
    Options,
    Rule,
    Start,
    deepest_cut,
    scaled_length,
    set_step,
    typical_entry,
)
from .reach import DELAY, FIRST_REACH, reviewed
from .stiffness import floor_of, spring, stiffening
from .surges import judged

_ROW_WEIGHT = 0.3  # of one visit, in a sparse row's average force


def decide(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    square, by_rows, lr = (
        (measures.steepness or measures.gradient) / facts.size,
        facts.by_rows,
        options.lr,
    )
    # A first gradient that comes late makes a new problem.
    if was_set(old["lag_limit"], measures) or (square and not old["power"] and old["points"] > 1):
        old = {**DEFAULTS.numbers, STEPS: old[STEPS]}
    # While the gradients pause, no time passes, and nothing is learnt of their size.
    elapsed = 0 if old["power"] and not square else 1
    reach, debt, wandered = old["reach"], old["debt"], old["wandered"]
    noise, drive = old["noise"], old["drive"]
    if measures.squares and reach and elapsed:
        reach, debt, wandered = reviewed(old, facts, measures)
        noise, drive = measures.squares / facts.size, measures.memory / facts.size
    elif not reach and measures.violation < 2:  # far off the manifold, sizes mislead
        reach = FIRST_REACH * typical_entry(facts, measures) * KK["first"]
    points, slope = old["points"] + elapsed or 1, options.penalty_weight * facts.slope
    step = reach if by_rows else reach / sqrt(DELAY + old["clock"])
    eta = lr * step

    if by_rows:
        alpha, forgotten = _ROW_WEIGHT, 1.0
    else:
        alpha, forgotten = memories(points, options.momentum, noise, drive, slope)
    # A force that dies away has kept its scale, and so has the multiplier of a count.
    may_fall = forgotten >= alpha / 2 and not (facts.pulled_to_count or by_rows)
    usual, clipped, streak, fall, drop = judged(old, square, may_fall)
    if is_sliding(square, drive, sqrt(measures.lag / (facts.size * facts.gain)), step):
        forgotten = max(forgotten, 1 / QUIET_MEMORY)
    forgotten, noise, drive = elapsed * forgotten, drop * noise, drop * drive
    power = usual + forgotten * (clipped - usual)

    floor = floor_of(slope, facts, power / facts.gain)
    felt = power if by_rows or facts.constrained else noise or power
    rho, dual_share = spring(
        facts, measures, max(lr, deepest_cut(facts)) * step, floor, felt / facts.gain, old[STEPS]
    )
    rho *= stiffening(facts)

    set_step(c, options, facts, eta, rho)
    set_averages(c, alpha, options.trust, point_weight(points, facts, measures))
    c.dual_added *= dual_share
    if clipped < square:
        c.sign *= sqrt(clipped / square)
    c.floor, c.length = floor * sqrt(facts.gain), scaled_length(facts, eta)
    c.squares_decay, c.squares_added, c.rescale = drop * (1 - forgotten), forgotten, sqrt(drop)
    # A penalty acts entry by entry, and so needs a step that is scaled that way.
    c.orthogonalised = (
        facts.is_rotation and hypot(floor, sqrt(power)) == sqrt(power) and "polar" not in OFF
    )
    walked = elapsed * eta * eta * noise / (noise + c.floor**2) if noise else 0.0
    if by_rows:  # a row has no clock: its squares add up, and shorten its steps
        c.squares_decay, points = 1.0, 0
    return {
        STEPS: old[STEPS] + 1,
        "points": points,
        "rho": rho,
        "eta": eta,
        "lag_limit": lag_limit(measures, eta * sqrt(facts.size * facts.gain)),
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
        "streak": 0,
        "fall": 0,  # in halvings of the square, at the first of a streak of small gradients
        # As of the last review:
        "debt": 0,  # the verdicts against going on, less those for it
        "noise": 0.0,  # the mean of the squares s
        "drive": 0.0,  # the mean square of the average force
    },
    corrects=True,
)
