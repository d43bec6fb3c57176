"""A step size that the user gives, with eta rho |A|^2 = 1/2."""

import math
from typing import NamedTuple

from .._records import AVERAGE, HEAVY_BALL, Coefficients, Facts, Measures, Report
from .averages import force_weight, fresh_share, lag_limit, point_weight, was_set
from .common import DEEPEST_CUT, Decision, Options, force_bounds


def _rho(options: Options, gain: float) -> float:
    lr = max(options.lr, DEEPEST_CUT * options.peak_lr)
    return 0.5 / (lr * gain) if lr * gain else 0.0


class HeavyBall(NamedTuple):
    count: int = 0  # type: ignore[assignment]
    rho: float = 0.0
    beta: float = 0.0


def summed_gain(momentum: float, dampening: float) -> float:
    """The buffer over the gradient, when that holds still."""
    return (1 - dampening) / (1 - momentum) if 0 < momentum < 1 and dampening < 1 else 1.0


def heavy_ball(
    options: Options, facts: Facts, progress: HeavyBall, report: Report, measures: Measures
) -> Decision:
    """RiemannianSGD's step, and beta = rho / 2. The penalty joins at the second step."""
    momentum = options.momentum or 0.0
    gain = summed_gain(momentum, options.dampening)
    rho = _rho(options, gain * measures.gain) if progress.count else 0.0
    beta = rho / 2 if options.lr else 0.0
    coefficients = Coefficients(
        *(HEAVY_BALL, options.lr, rho, beta),
        *(options.penalty_weight, options.sign, options.weight_decay),
        kept=momentum,
        added=1 - options.dampening,
        fresh=float(options.nesterov),
        pull_gain=gain,
    )
    gradient, pull = force_bounds(options, facts, measures, rho)
    force = (1 + options.nesterov * momentum) * gradient + gain * pull
    length = options.lr * (force + momentum * math.sqrt(measures.memory))
    return coefficients, HeavyBall(progress.count + 1, rho, beta), length


class Averaging(NamedTuple):
    count: int = 0  # type: ignore[assignment]
    rho: float = 0.0
    eta: float = 0.0
    points: int = 0  # in the average
    lag_limit: float = math.inf


def averaging(
    options: Options, facts: Facts, progress: Averaging, report: Report, measures: Measures
) -> Decision:
    """The defaults' estimator and average of points, with no scaling."""
    count, rho = progress.count + 1, _rho(options, measures.gain)
    points = 1 if was_set(report, progress.lag_limit, progress.eta) else progress.points + 1
    alpha, points = (1.0, 1) if facts.by_rows else (force_weight(count), points)
    coefficients = Coefficients(
        *(AVERAGE, options.lr, rho, 0.0),
        *(options.penalty_weight, options.sign, options.weight_decay),
        added=alpha,
        fresh=fresh_share(alpha) * (1 - options.trust),
        correction=options.trust * (1 - alpha) / alpha,
        averaged=point_weight(points),
    )
    gradient, pull = force_bounds(options, facts, measures, rho)
    force = gradient + 3 * pull + math.sqrt(measures.memory) + math.sqrt(measures.correction)
    limit = lag_limit(report.lag, measures.point)
    return coefficients, Averaging(count, rho, options.lr, points, limit), options.lr * force
