"""The defaults. Each part is a function of a few numbers, in a file of its own."""

from math import hypot, inf, sqrt
from typing import Any

from .._records import AVERAGE, Coefficients, Facts, Measures
from .._tensors import STEPS
from .averages import (
    fading_weight,
    lag_limit,
    memories,
    point_weight,
    set_averages,
    steadied,
    was_set,
)
from .common import Numbers, Options, Rule, Start, deepest_cut, scaled_length, set_step
from .reach import DELAY, FIRST_REACH, reviewed, typical_entry, weighed
from .stiffness import floor_of, spring, stiffening
from .surges import LOWEST_CEILING, caution, change_of_scale, clip, next_ceiling

BOUND = 3.0  # times the step size: the most that an entry moves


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

    points, slope = old["points"] + elapsed or 1, options.penalty_weight * facts.slope
    age = steps + 1 if by_rows else points
    clipped = clip(old, square)
    share = sqrt(clipped / square) if clipped < square else 1.0

    reach, wandered, noise, drive = old["reach"], old["wandered"], old["noise"], old["drive"]
    debt, spread = old["debt"], old["spread"]
    if measures.squares and reach and elapsed:
        debt, spread = weighed(old, share * measures.onward, age)
        reach, wandered = reviewed(old, debt, facts, measures)
        noise = measures.squares / size
        drive = steadied(drive, measures.memory / size, size, points)
    elif not reach and measures.violation < 2:  # far off the manifold, sizes mislead
        reach = FIRST_REACH * typical_entry(facts, measures)
    step = reach if by_rows else reach / sqrt(DELAY + old["clock"])
    step *= caution(old["ceiling"])
    eta = lr * step

    if by_rows:
        alpha, forgotten, died = 1.0, max(fading_weight(age) / 2, 1 / age), True
    else:
        alpha, forgotten, died = memories(
            points, options.momentum, noise, drive, slope, old["ceiling"]
        )
    # A force that dies away has kept its scale, and so has the multiplier of a count.
    may_fall = not (died or facts.pulled_to_count)
    is_far = drive > square and measures.lag > size * gain * eta * eta
    streak, fall, change = change_of_scale(old, square, may_fall, is_far)
    forgotten, noise, drive = elapsed * forgotten, change * noise, change * drive
    power = change * old["power"] * (1 - forgotten) + forgotten * clipped

    floor = floor_of(slope, facts, power / gain)
    felt = power if by_rows or facts.constrained else noise or power
    uncut = eta if lr >= 1 else max(lr, deepest_cut(facts)) * step
    rho, dual_share = spring(facts, measures, uncut, floor, felt / gain, steps)
    if facts.pulled_to_count:
        rho *= stiffening(facts.density)

    set_step(c, options, facts, eta, rho)
    set_averages(c, alpha, options.trust, point_weight(points, facts, measures))
    c.sign, c.bound = share * c.sign, BOUND
    c.dual_added, c.length = alpha * dual_share, scaled_length(facts, eta)
    c.floor = floor = floor * sqrt(gain)
    c.squares_decay, c.squares_added = change * (1 - forgotten), forgotten
    # A rise may be an instability, which must not be sustained.
    c.rescale = sqrt(change) if change < 1 else 1.0
    # A penalty acts entry by entry, and so needs a step that is scaled that way.
    c.orthogonalised = facts.is_rotation and hypot(floor, sqrt(power)) == sqrt(power)
    walked = elapsed * eta * eta * noise / (noise + floor * floor) if noise and streak >= 0 else 0.0
    if by_rows:  # a row has no clock: its squares add up, and shorten its steps
        c.squares_decay, c.squares_added, c.rescale, points = 1.0, 1.0, 1.0, 0
    return {
        STEPS: steps + 1,
        "points": points,
        "rho": rho,
        "eta": eta,
        "lag_limit": lag_limit(measures, BOUND / 2 * eta * sqrt(size * gain)),
        "reach": reach,
        # Short steps use up less of the decay. A table counts the visits of a mean row.
        "clock": old["clock"] + elapsed * facts.visited * lr**1.5,
        "wandered": walked if by_rows else wandered + walked,
        "power": power,
        "ceiling": next_ceiling(old, square, streak, age) if elapsed else old["ceiling"],
        "last": square or old["last"],
        "streak": streak,
        "fall": fall,
        "debt": debt,
        "spread": spread * sqrt(change),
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
        "ceiling": LOWEST_CEILING,  # times the power: a gradient is clipped to that
        "last": 0.0,  # the last gradient's mean square
        "streak": 0,  # the number of clipped gradients in a row, or minus that of small ones
        "fall": 0,  # in halvings of the square, at the first of a streak of small gradients
        # As of the last review:
        "debt": 0.0,  # the evidence against going on, in standard deviations
        "spread": 0.0,  # that standard deviation
        "noise": 0.0,  # the mean of the squares s
        "drive": 0.0,  # the mean square of the average force
    },
    corrects=True,
)
