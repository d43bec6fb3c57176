"""The defaults. docs/algorithm.md gives the reasons.

Each entry moves by about eta = reach / (1 + clock / DELAY)^DECAY. The reach starts small, and
grows with the distance that the gradients show to be worth going.
"""

from functools import lru_cache
from math import hypot, inf, sqrt
from typing import NamedTuple

from .._records import AVERAGE, Coefficients, Facts, Measures, Report, record
from .averages import FRESH_SHARE, force_weight, lag_limit, point_weight, was_set
from .common import DEEPEST_CUT, Decision, Options

# Lengths are in units of the parameter's typical entry.
FIRST_REACH = 5e-4  # of the most
COMPACT_REACH, PLAIN_REACH = 1.8, 0.25  # the most
SMALLEST_ENTRY = 0.05  # granted to a parameter that starts at 0
BOLDNESS = 100.0  # the reach over the distance shown
FASTEST_GROWTH = 4.0
DELAY, DECAY = 60.0, 0.8
LARGEST_SURGE = 2.0  # of the gradient over its usual size
NOISE_SHARE = 0.5  # of the force's size, in rho
ROW_WEIGHT = 0.3  # of one visit, in a sparse row's averages


class Progress(NamedTuple):
    count: int = 0  # type: ignore[assignment]
    rho: float = 0.0
    eta: float = 0.0
    points: int = 0  # in the average
    lag_limit: float = inf
    reach: float = 0.0
    clock: float = 0.0
    evidence: float = 0.0  # the average of the reports' agreement
    power: float = 0.0  # the mean square of the gradient's entries


def decay(clock: float) -> float:
    return (1 + clock / DELAY) ** -DECAY


def full_reach(entry: float, compact: bool) -> float:
    return COMPACT_REACH * entry if compact else PLAIN_REACH * max(entry, SMALLEST_ENTRY)


@lru_cache(maxsize=64)  # a group's parameters mostly have one count
def _weights(count: int, points: int, momentum: float | None) -> tuple[float, float, float]:
    """Of this step, in the averages of the force, of its squares and of the points."""
    alpha = force_weight(count) if momentum is None else max(1 - momentum, 1 / count)
    # Squares that faded faster than the force would leave an idle entry's step without a bound.
    return alpha, min(max(1 / count, 3 / (count + 200)), alpha), point_weight(points)


def decide(
    options: Options, facts: Facts, progress: Progress, report: Report, measures: Measures
) -> Decision:
    count, rho, eta, points, limit, reach, clock, evidence, power = progress
    size, compact, slope, constrained, _, by_rows = facts
    lr, trust, square = options.lr, options.trust, measures.gradient / size
    restarted = not by_rows and was_set(report, limit, eta)
    count, points = count + 1, 1 if restarted else points + 1
    alpha, forgotten, averaged = _weights(count, points, options.momentum)
    surge = square / power / LARGEST_SURGE**2 if power else 0.0
    power += forgotten * (square - power)

    # On a convex problem, a solution is at least `distance` from the average point.
    evidence = 0.0 if restarted else evidence + alpha * (report.agreement - evidence)
    distance = evidence / sqrt(report.drift * size) if report.drift > 0 else 0.0
    if not reach or BOLDNESS * distance > reach:
        full = full_reach(sqrt(measures.point / size), compact)
        wanted = min(BOLDNESS * distance, FASTEST_GROWTH * reach, full) or FIRST_REACH * full
        if wanted > reach:  # the shorter steps so far have used up less of the decay
            reach, clock = wanted, clock * (reach / wanted) ** 2
    step, clock = reach if by_rows else reach * decay(clock), clock + lr

    # No entry's step may outrun the penalty's spring: eta rho / floor is at most about 1/2.
    floor, stretch = (
        options.penalty_weight * slope,
        step * (lr if lr > DEEPEST_CUT else DEEPEST_CUT),
    )
    if constrained:  # its pull has no bound, and from far outside would drown the gradient
        floor, full = (
            hypot(floor, sqrt(power) or 1.0),
            full_reach(sqrt(measures.point / size), compact),
        )
        stretch = max(stretch, min(sqrt(report.gap / size) / rho, full) if rho else full)
    gain, eta = sqrt(measures.gain), lr * step
    noise = sqrt(power if by_rows or constrained or not rho else report.total_squares / size)
    rho = hypot(floor, NOISE_SHARE * noise) / (2 * stretch * gain) if stretch else 0.0

    kept = 1 - forgotten
    if by_rows:  # a row has no clock of its own, so its squares add up and shorten its steps
        alpha, averaged, kept, forgotten, points = ROW_WEIGHT, ROW_WEIGHT, 1.0, 1.0, 0
    sign = options.sign / sqrt(surge) if surge > 1 else options.sign
    fresh, correction = FRESH_SHARE * (1 - trust), trust * (1 - alpha) / alpha
    # fmt: off
    coefficients = (AVERAGE, eta, rho, 0.0, options.penalty_weight, sign, options.weight_decay,
                    0.0, alpha, fresh, correction, 1.0, kept, forgotten, floor * gain, averaged)
    # fmt: on
    limit = lag_limit(report.lag, measures.point)
    progress = record(Progress, (count, rho, eta, points, limit, reach, clock, evidence, power))
    # The kernel keeps a step on a compact manifold short, and no entry's exceeds a few eta.
    return record(Coefficients, coefficients), progress, 1e-3 * eta if compact else eta * size
