"""AdamW's step, with the penalties' pull in its force."""

from math import sqrt
from typing import Any

from .._records import AVERAGE, Coefficients, Facts, Measures
from .._tensors import STEPS
from .common import (
    Numbers,
    Options,
    Rule,
    Start,
    deepest_cut,
    scaled_length,
    set_step,
)
from .stiffness import floor_of, spring


def decide(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    """The averages are stored with their bias, as AdamW's are, so the coefficients correct it."""
    share = facts.entry_step if options.group.get("lr_per_point") else 1.0
    steps, lr = old[STEPS] + 1, share * options.lr
    first, second = map(float, options.group["betas"])
    first_bias, second_bias = 1 - first**steps, 1 - second**steps
    power = second * old["power"] + (1 - second) * measures.gradient / facts.size
    floor = floor_of(options.penalty_weight * facts.slope, facts, power / second_bias)
    step = max(lr, deepest_cut(facts) * share * options.peak_lr)
    rho, dual_share = spring(facts, measures, step, floor, power / second_bias, old[STEPS])

    set_step(c, options, facts, lr, rho)
    c.eta, c.length = lr * sqrt(second_bias) / first_bias, scaled_length(facts, lr)
    c.added, c.pull_gain = 1 - first, first * first_bias
    c.dual_added = c.added * dual_share
    c.squares_decay, c.squares_added = second, 1 - second
    c.floor = floor * sqrt(facts.gain * second_bias)
    c.epsilon = float(options.group["eps"]) * sqrt(second_bias)
    return {STEPS: steps, "rho": rho, "eta": lr, "power": power}


ADAMW = Rule(
    decide,
    AVERAGE,
    memory="force",
    tensors={"force": Start.ZEROS, "squares": Start.ZEROS},
    numbers={"eta": 0.0, "power": 0.0},  # the gradient's mean square, biased as the squares are
    has_constants=True,
)
