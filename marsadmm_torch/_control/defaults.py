"""The defaults. docs/algorithm.md gives the reasons.

Each entry moves by about eta = reach / sqrt(DELAY + clock). The reach starts small, and grows with
the distance that the parameter has travelled beyond what noise alone would explain.
"""

from math import hypot, inf, log1p, sqrt
from typing import NamedTuple

from .._records import AVERAGE, Coefficients, Facts, Measures, Report, record
from .averages import fresh_share, lag_limit, memories, point_weight, was_set
from .common import DEEPEST_CUT, Decision, Options

# Lengths are in units of the parameter's typical entry.
FIRST_REACH = 0.01
OPEN_REACH = 0.8  # the most, where the manifold does not bound the distance
SMALLEST_ENTRY = 0.05  # granted to a parameter that starts at 0
BOLDNESS = 6.5  # the reach over the distance
DOUBT = 0.65  # the part of a random walk's squared distance that does not count
DELAY = 12.0
LARGEST_SURGE = 2.0  # of the gradient over its usual size
NOISE_SHARE = 0.25  # of the force's size, in rho
ROW_WEIGHT = 0.3  # of one visit, in a sparse row's average force


class Progress(NamedTuple):
    count: int = 0  # type: ignore[assignment]
    rho: float = 0.0
    eta: float = 0.0
    points: int = 0  # in the average
    lag_limit: float = inf
    reach: float = 0.0
    clock: float = 0.0
    wandered: float = 0.0  # the squared distance of a random walk with the same steps
    power: float = 0.0  # the mean square of the gradient's entries


def decide(
    options: Options, facts: Facts, progress: Progress, report: Report, measures: Measures
) -> Decision:
    count, rho, eta, points, limit, reach, clock, wandered, power = progress
    size, compact, slope, constrained, _, by_rows = facts
    restarted = not by_rows and was_set(report, limit, eta)
    count, points = count + 1, 1 if restarted else points + 1
    square, squares = measures.gradient / size, report.total_squares / size
    floor = options.penalty_weight * slope
    held = floor / (sqrt(squares) + floor) if floor else 0.0
    alpha, forgotten = memories(count, options.momentum, report.length / size, held)
    kept, averaged = 1 - forgotten, point_weight(points)

    surge = square / power / LARGEST_SURGE**2 if power else 0.0
    power += forgotten * (square - power)
    floor = hypot(floor, sqrt(power) or 1.0) if constrained else floor  # a constraint has no slope

    walked = eta**2 * squares / (squares + floor**2) if squares else 0.0
    travel, wandered = measures.travel, 0.0 if restarted else wandered + walked
    if by_rows:
        # A row has no clock, so its squares add up and shorten its steps. Its average is its start.
        alpha, kept, forgotten, averaged, points = ROW_WEIGHT, 1.0, 1.0, 0.0, 0
        travel, wandered = report.lag, walked * (1 + log1p(squares / power if power else 0.0))
    if (travel or not reach) and measures.violation < 2:  # far off the manifold, sizes mislead
        entry = max(sqrt(measures.point / size), 0.0 if compact else SMALLEST_ENTRY)
        wanted = BOLDNESS * sqrt(max(travel / size - DOUBT * wandered, 0.0))
        most = inf if compact and not by_rows else OPEN_REACH * entry
        reach = max(reach or FIRST_REACH * entry, min(wanted, most))
    lr, step = options.lr, reach if by_rows else reach / sqrt(DELAY + clock)
    eta, clock = lr * step, clock + lr * sqrt(lr)  # short steps use up less of the decay

    # No entry's step may outrun the penalty's spring: eta rho / floor is at most about 1/2.
    stretch, gain = step * (lr if lr > DEEPEST_CUT else DEEPEST_CUT), sqrt(measures.gain)
    if constrained:  # its pull has no bound, and from far outside would drown the gradient
        far = OPEN_REACH * max(sqrt(measures.point / size), SMALLEST_ENTRY)
        stretch = max(stretch, min(sqrt(report.gap / size) / rho, far) if rho else far)
    noise = sqrt(power if by_rows or constrained or not rho else squares)
    rho = hypot(floor, NOISE_SHARE * noise) / (2 * stretch * gain) if stretch else 0.0

    sign, trust = options.sign / sqrt(surge) if surge > 1 else options.sign, options.trust
    fresh, correction = fresh_share(alpha) * (1 - trust), trust * (1 - alpha) / alpha
    # fmt: off
    coefficients = (AVERAGE, eta, rho, 0.0, options.penalty_weight, sign, options.weight_decay,
                    0.0, alpha, fresh, correction, 1.0, kept, forgotten, floor * gain, averaged)
    # fmt: on
    limit = lag_limit(report.lag, measures.point)
    progress = record(Progress, (count, rho, eta, points, limit, reach, clock, wandered, power))
    # The kernel keeps a step on a compact manifold short, and no entry's exceeds a few eta.
    return record(Coefficients, coefficients), progress, 1e-3 * eta if compact else eta * size
