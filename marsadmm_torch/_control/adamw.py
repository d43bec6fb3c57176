"""AdamW's step, with the penalties' pull in its force."""

from dataclasses import dataclass
from math import sqrt

from .._records import Facts, Measures
from .common import (
    DEEPEST_CUT,
    Decision,
    Options,
    coefficients_for,
    floor_of,
    scaled_length,
    scaled_rho,
)


@dataclass
class Progress:
    count: int = 0
    rho: float = 0.0
    eta: float = 0.0
    power: float = 0.0  # the mean square of the gradient's entries, biased as the squares are


def decide(options: Options, facts: Facts, old: Progress, measures: Measures) -> Decision:
    """The averages are stored with their bias, as AdamW's are, so the coefficients correct it."""
    count, lr = old.count + 1, options.lr
    first, second = map(float, options.group["betas"])
    first_bias, second_bias = 1 - first**count, 1 - second**count
    power = second * old.power + (1 - second) * measures.gradient / facts.size
    floor = floor_of(options, facts, power / second_bias)
    step = max(lr, DEEPEST_CUT * options.peak_lr)
    rho = scaled_rho(facts, measures, step, floor, power / second_bias)

    c = coefficients_for(options, facts, lr, rho)
    c.eta = lr * sqrt(second_bias) / first_bias
    c.added, c.pull_gain = 1 - first, first * first_bias
    c.squares_kept, c.squares_added = second, 1 - second
    c.floor = floor * sqrt(facts.gain * second_bias)
    c.epsilon = float(options.group["eps"]) * sqrt(second_bias)
    new = Progress(count=count, rho=rho, eta=lr, power=power)
    return Decision(c, new, length=scaled_length(facts, lr), step_size=lr)
