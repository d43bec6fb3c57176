"""The defaults. docs/algorithm.md gives the reasons.

Each entry moves by about eta = reach / sqrt(DELAY + clock). The reach starts small, and grows with
the distance that the parameter has travelled beyond what noise alone would explain, for as long as
travelling pays.
"""

from dataclasses import dataclass, replace
from math import inf, sqrt

from .._records import Facts, Measures
from .averages import fresh_share, lag_limit, memories, point_weight, was_set
from .common import (
    DEEPEST_CUT,
    OPEN_REACH,
    Decision,
    Options,
    coefficients_for,
    floor_of,
    scaled_length,
    scaled_rho,
    typical_entry,
)

FIRST_REACH = 0.0025  # in typical entries
BOLDNESS = 6.5  # the reach over the distance
DOUBT = 0.65  # the part of a random walk's squared distance that does not count
GROWTH = 0.5  # the most, at one look
LATE_GROWTH = 32.0  # over the steps so far: the average takes ever longer to show a mistake
LARGEST_DEBT = 6
DELAY = 12.0
LARGEST_SURGE = 2.0  # of the gradient over its usual size
STIFFEST = 3.5  # times the usual rho. At 4, eta rho / floor is 2, and the spring is unstable
ROW_WEIGHT = 0.3  # of one visit, in a sparse row's average force
EARLY_LOOKS, LOOK_PERIOD = 32, 4


@dataclass
class Progress:
    count: int = 0
    points: int = 0  # steps since the start, which is where x was last set
    rho: float = 0.0
    eta: float = 0.0
    lag_limit: float = inf
    reach: float = 0.0
    clock: float = 0.0
    wandered: float = 0.0  # the squared distance of a random walk with the same steps
    power: float = 0.0  # the mean square of the gradient's entries
    # As of the last look:
    debt: int = 0  # looks that found the force against the way, less those that found it onward
    noise: float = 0.0  # the mean of the squares s
    drive: float = 0.0  # the mean square of the average force


def look_is_due(points: int) -> bool:
    return points > 0 and (points < EARLY_LOOKS or points % LOOK_PERIOD == 0)


def judges_average(points: int) -> bool:
    """Later, noise that averaging takes out does not count. Early, the average lags too far."""
    return points >= EARLY_LOOKS


def decide(options: Options, facts: Facts, old: Progress, measures: Measures) -> Decision:
    """`measures.onward` is the sum over all parameters that started together."""
    if was_set(old.lag_limit, measures):
        old = Progress(count=old.count)
    elif measures.squares:
        old = _after_look(old, facts, measures)
    reach = old.reach or _first_reach(facts, measures)
    step = reach if facts.by_rows else reach / sqrt(DELAY + old.clock)
    eta, points = options.lr * step, old.points + 1

    slope, square = options.penalty_weight * facts.slope, measures.gradient / facts.size
    alpha, forgotten = _memories(old, options, facts, slope)
    power = old.power + forgotten * (square - old.power)
    floor = floor_of(options, facts, power)
    noise = power if facts.by_rows or facts.constrained else old.noise or power
    rho = scaled_rho(facts, measures, step * max(options.lr, DEEPEST_CUT), floor, noise)
    if facts.pulled_to_count:  # the kept entries' longer step must not slacken the others' spring
        rho *= min(facts.kept**-0.5, STIFFEST)

    c, trust = coefficients_for(options, facts, eta, rho), options.group["trust"]
    if square > LARGEST_SURGE**2 * old.power > 0:
        c.sign *= LARGEST_SURGE * sqrt(old.power / square)
    c.added, c.correction = alpha, trust * (1 - alpha) / alpha
    c.fresh = fresh_share(alpha) * (1 - trust)
    c.pull_gain, c.floor = (1 - c.fresh) * (1 - alpha), floor * sqrt(facts.gain)
    c.squares_kept, c.squares_added, c.averaged = 1 - forgotten, forgotten, point_weight(points)
    walked = eta**2 * old.noise / (old.noise + floor**2) if old.noise else 0.0
    if facts.by_rows:  # a row has no clock: its squares add up, and shorten its steps
        c.squares_kept, points = 1.0, 0
    new = Progress(
        count=old.count + 1,
        points=points,
        rho=rho,
        eta=eta,
        lag_limit=lag_limit(measures, eta * sqrt(facts.size * facts.gain)),
        reach=reach,
        clock=old.clock + options.lr**1.5,  # short steps use up less of the decay
        wandered=ROW_WEIGHT * walked if facts.by_rows else old.wandered + walked,
        power=power,
        debt=old.debt,
        noise=old.noise,
        drive=old.drive,
    )
    return Decision(c, new, length=scaled_length(facts, eta), step_size=eta)


def _first_reach(facts: Facts, measures: Measures) -> float:
    """Far off the manifold sizes mislead, and the step only brings the point back."""
    return FIRST_REACH * typical_entry(facts, measures) if measures.violation < 2 else 0.0


def _after_look(old: Progress, facts: Facts, measures: Measures) -> Progress:
    debt = min(old.debt + (1 if measures.onward < 0 else -1), LARGEST_DEBT)
    reach = old.reach
    if debt < 0 and measures.weight:
        distance = measures.travel / measures.weight / facts.gain
        wanted = BOLDNESS * sqrt(max(distance - DOUBT * old.wandered, 0.0))
        bounded = facts.compact and not facts.by_rows
        most = inf if bounded else OPEN_REACH * typical_entry(facts, measures)
        growth = 1 + min(GROWTH, LATE_GROWTH / max(old.points, 1))
        reach = max(reach, min(wanted, most, growth * reach))
    return replace(
        old,
        debt=max(debt, 0),
        reach=reach,
        noise=measures.squares / facts.size,
        drive=measures.memory / facts.size,
    )


def _memories(old: Progress, options: Options, facts: Facts, slope: float) -> tuple[float, float]:
    if facts.by_rows:
        return ROW_WEIGHT, 1.0
    scale = old.noise + slope**2
    motion = 2 * old.drive / scale if scale else 0.0
    held = slope / (sqrt(old.noise) + slope) if slope else 0.0
    return memories(old.points + 1, options.momentum, motion, held)
