"""A step size that the user gives, with eta rho |A|^2 = 1/2."""

from math import inf, sqrt
from typing import Any

from .._records import AVERAGE, HEAVY_BALL, Coefficients, Facts, Measures
from .._tensors import STEPS
from .averages import force_weight, lag_limit, point_weight, set_averages, was_set
from .common import Numbers, Options, Rule, Start, deepest_cut, force_bounds, set_step


def _rho(options: Options, facts: Facts, gain: float) -> float:
    lr = max(options.lr, deepest_cut(facts) * options.peak_lr)
    return 0.5 / (lr * gain) if lr * gain else 0.0


def summed_gain(momentum: float, dampening: float) -> float:
    """The buffer over the gradient, when that holds still."""
    return (1 - dampening) / (1 - momentum) if 0 < momentum < 1 and dampening < 1 else 1.0


def _heavy_ball(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    """RiemannianSGD's step, and beta = rho / 2. The penalty joins at the second step."""
    momentum, dampening = options.momentum or 0.0, float(options.group["dampening"])
    gain = summed_gain(momentum, dampening)
    rho = _rho(options, facts, gain * facts.gain) if old[STEPS] else 0.0
    set_step(c, options, facts, options.lr, rho)
    c.beta, c.momentum, c.added = rho / 2 if options.lr else 0.0, momentum, 1 - dampening
    c.fresh, c.pull_gain = float(options.group["nesterov"]), gain
    gradient, pull = force_bounds(options, facts, measures, rho)
    force = (1 + c.fresh * momentum) * gradient + gain * pull
    c.length = options.lr * (force + momentum * sqrt(measures.memory))
    return {STEPS: old[STEPS] + 1, "rho": rho, "beta": c.beta}


MOMENTUM = Rule(
    _heavy_ball,
    HEAVY_BALL,
    memory="momentum_buffer",
    tensors={"momentum_buffer": Start.GRADIENT},  # as in RiemannianSGD
    numbers={"beta": 0.0},
)


def _averaging(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    """The defaults' estimator and average of points, with no scaling."""
    steps, rho = old[STEPS] + 1, _rho(options, facts, facts.gain)
    points = 1 if was_set(old["lag_limit"], measures) else old["points"] + 1
    set_step(c, options, facts, options.lr, rho)
    alpha = 1.0 if facts.by_rows else force_weight(steps)
    set_averages(c, alpha, options.trust, point_weight(points, facts, measures))
    gradient, pull = force_bounds(options, facts, measures, rho)
    c.length = options.lr * (gradient + 3 * pull + sqrt(measures.memory))
    return {
        STEPS: steps,
        "points": 0 if facts.by_rows else points,
        "rho": rho,
        "eta": options.lr,
        "lag_limit": lag_limit(measures, c.length * facts.gain),
        "gradient_square": (1 - alpha) * old["gradient_square"] + alpha * measures.gradient,
        "force_square": (1 - alpha) * old["force_square"] + alpha * measures.memory,
    }


AVERAGING = Rule(
    _averaging,
    AVERAGE,
    memory="force",
    tensors={"force": Start.ZEROS, "average": Start.POINT},
    numbers={
        "points": 0,
        "eta": 0.0,
        "lag_limit": inf,
        # Running means of squared norms, which tell `finalize` whether x is still travelling.
        "gradient_square": 0.0,
        "force_square": 0.0,
    },
    corrects=True,
)
