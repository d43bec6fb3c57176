"""The defaults. docs/algorithm.md gives the reasons.

Each entry moves by about eta = reach / (1 + clock / DELAY)^DECAY. The reach starts small, and
grows with the distance that the gradients show to be worth going.
"""

import math
from typing import NamedTuple

from .._records import AVERAGE, Coefficients, Facts, Measures, Report
from .averages import FRESH_SHARE, force_weight, lag_limit, point_weight, was_set
from .common import DEEPEST_CUT, Decision, Options

# Lengths are in units of the parameter's typical entry.
FIRST_REACH = 3e-4  # of the most
COMPACT_REACH, PLAIN_REACH = 2.0, 0.4  # the most
SMALLEST_ENTRY = 0.05  # granted to a parameter that starts at 0
BOLDNESS = 100.0  # the reach over the distance shown
FASTEST_GROWTH = 4.0
DELAY, DECAY = 20.0, 0.7
SQUARES_MEMORY = 100
NOISE_SHARE = 0.2  # of the gradient's size, in rho
ROW_WEIGHT = 0.3  # of one visit, in a sparse row's averages


class Progress(NamedTuple):
    count: int = 0  # type: ignore[assignment]
    rho: float = 0.0
    eta: float = 0.0
    points: int = 0  # in the average
    lag_limit: float = math.inf
    reach: float = 0.0
    clock: float = 0.0
    evidence: float = 0.0  # the average of the reports' agreement
    power: float = 0.0  # the mean square of the gradient's entries


def decay(clock: float) -> float:
    return (1 + clock / DELAY) ** -DECAY


def full_reach(entry: float, compact: bool) -> float:
    return COMPACT_REACH * entry if compact else PLAIN_REACH * max(entry, SMALLEST_ENTRY)


def decide(
    options: Options, facts: Facts, progress: Progress, report: Report, measures: Measures
) -> Decision:
    count, _, eta, points, limit, reach, clock, evidence, power = progress
    size, compact, slope, constrained, _, by_rows = facts
    count, lr = count + 1, options.lr
    alpha = (
        force_weight(count) if options.momentum is None else max(1 - options.momentum, 1 / count)
    )
    forgotten = 1 / min(count, SQUARES_MEMORY)
    power += forgotten * (measures.gradient / size - power)
    full = full_reach(math.sqrt(measures.point / size), compact)

    if not by_rows and was_set(report, limit, eta):
        points, evidence = 0, 0.0
    elif report.drift > 0:
        # On a convex problem, a solution is at least this far from the average point.
        evidence += alpha * (report.agreement - evidence)
        distance = evidence / math.sqrt(report.drift * size)
        wanted = min(BOLDNESS * distance, FASTEST_GROWTH * reach, full)
        if wanted > reach:  # the shorter steps so far have used up less of the decay
            reach, clock = wanted, clock * (reach / wanted) ** 2
    reach, clock, points = reach or FIRST_REACH * full, clock + lr, points + 1
    step = reach if by_rows else reach * decay(clock)

    # No entry's step may outrun the penalty's spring: eta rho / floor is at most about 1/2.
    floor = (options.penalty_weight * slope) ** 2 + constrained * (power or 1.0)
    force = math.sqrt((floor + NOISE_SHARE**2 * power) / measures.gain)
    rho = 0.5 * force / (step * max(lr, DEEPEST_CUT)) if step else 0.0

    trust, eta = options.trust, lr * step
    averages = (1 - forgotten, forgotten, math.sqrt(floor * measures.gain), point_weight(points))
    if by_rows:  # a row has no clock of its own, so its squares add up and shorten its steps
        alpha, points, averages = ROW_WEIGHT, 0, (1.0, 1.0, averages[2], ROW_WEIGHT)
    coefficients = Coefficients(
        *(AVERAGE, eta, rho, 0.0, options.penalty_weight, options.sign, options.weight_decay),
        *(0.0, alpha, FRESH_SHARE * (1 - trust), trust * (1 - alpha) / alpha, 1.0, *averages),
    )
    limit = lag_limit(report.lag, measures.point)
    progress = Progress(count, rho, eta, points, limit, reach, clock, evidence, power)
    return coefficients, progress, 1e-3 * eta if compact else eta * size
