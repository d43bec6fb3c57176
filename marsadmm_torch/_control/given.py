"""A step size that the user gives, with eta rho |A|^2 = 1/2."""

from dataclasses import dataclass
from math import inf, sqrt

from .._records import Facts, Measures
from .averages import force_weight, fresh_share, lag_limit, point_weight, was_set
from .common import DEEPEST_CUT, Decision, Options, coefficients_for, force_bounds


def _rho(options: Options, gain: float) -> float:
    lr = max(options.lr, DEEPEST_CUT * options.peak_lr)
    return 0.5 / (lr * gain) if lr * gain else 0.0


@dataclass
class HeavyBall:
    count: int = 0
    rho: float = 0.0
    beta: float = 0.0


def summed_gain(momentum: float, dampening: float) -> float:
    """The buffer over the gradient, when that holds still."""
    return (1 - dampening) / (1 - momentum) if 0 < momentum < 1 and dampening < 1 else 1.0


def heavy_ball(options: Options, facts: Facts, old: HeavyBall, measures: Measures) -> Decision:
    """RiemannianSGD's step, and beta = rho / 2. The penalty joins at the second step."""
    momentum, dampening = options.momentum or 0.0, float(options.group["dampening"])
    gain = summed_gain(momentum, dampening)
    rho = _rho(options, gain * facts.gain) if old.count else 0.0
    c = coefficients_for(options, facts, options.lr, rho)
    c.beta, c.kept, c.added = rho / 2 if options.lr else 0.0, momentum, 1 - dampening
    c.fresh, c.pull_gain = float(options.group["nesterov"]), gain
    gradient, pull = force_bounds(options, facts, measures, rho)
    force = (1 + c.fresh * momentum) * gradient + gain * pull
    length = options.lr * (force + momentum * sqrt(measures.memory))
    new = HeavyBall(count=old.count + 1, rho=rho, beta=c.beta)
    return Decision(c, new, length=length, step_size=options.lr)


@dataclass
class Averaging:
    count: int = 0
    points: int = 0  # in the average
    rho: float = 0.0
    eta: float = 0.0
    lag_limit: float = inf


def averaging(options: Options, facts: Facts, old: Averaging, measures: Measures) -> Decision:
    """The defaults' estimator and average of points, with no scaling."""
    count, rho, trust = old.count + 1, _rho(options, facts.gain), options.group["trust"]
    points = 1 if was_set(old.lag_limit, measures) else old.points + 1
    c = coefficients_for(options, facts, options.lr, rho)
    c.added = alpha = 1.0 if facts.by_rows else force_weight(count)
    c.fresh, c.correction = fresh_share(alpha) * (1 - trust), trust * (1 - alpha) / alpha
    c.pull_gain, c.averaged = (1 - c.fresh) * (1 - alpha), point_weight(points)
    gradient, pull = force_bounds(options, facts, measures, rho)
    length = options.lr * (gradient + 3 * pull + sqrt(measures.memory))
    new = Averaging(
        count=count,
        points=0 if facts.by_rows else points,
        rho=rho,
        eta=options.lr,
        lag_limit=lag_limit(measures, length * facts.gain),
    )
    return Decision(c, new, length=length, step_size=options.lr)
