"""The defaults. docs/algorithm.md gives the reasons.

Each entry moves by about eta = reach / sqrt(DELAY + clock). The reach starts small, and grows with
the distance that the parameter has travelled beyond what noise alone would explain.
"""

from math import hypot, inf, log1p, sqrt
from typing import NamedTuple

from .._records import AVERAGE, Coefficients, Facts, Measures, Report, record
from .averages import force_weight, fresh_share, lag_limit, point_weight, was_set
from .common import DEEPEST_CUT, Decision, Options

# Lengths are in units of the parameter's typical entry.
FIRST_REACH = 0.01
OPEN_REACH = 0.8  # the most, where the manifold does not bound the distance
SMALLEST_ENTRY = 0.05  # granted to a parameter that starts at 0
BOLDNESS = 6.5  # the reach over the distance
DOUBT = 0.6  # the part of a random walk's squared distance that does not count
DELAY = 12.0
QUIET = 1 / 7  # of the direction's mean square under pure noise, which is about alpha
QUIET_MEMORY = 20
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
    lr, trust, square = options.lr, options.trust, measures.gradient / size
    restarted = not by_rows and was_set(report, limit, eta)
    count, points = count + 1, 1 if restarted else points + 1
    alpha = (
        force_weight(count) if options.momentum is None else max(1 - options.momentum, 1 / count)
    )
    # Where the force dies away, squares that faded would blow it up again, and a long memory rings.
    lively = min(report.length / (size * alpha * QUIET), 1.0)
    forgotten, averaged = max(1 / count, lively * alpha / 2), point_weight(points)
    if options.momentum is None:
        alpha = max(alpha, (1 - lively) / QUIET_MEMORY)
    surge = square / power / LARGEST_SURGE**2 if power else 0.0
    power += forgotten * (square - power)
    kept, squares = 1 - forgotten, report.total_squares / size
    floor = options.penalty_weight * slope
    if constrained:  # it has no slope
        floor = hypot(floor, sqrt(power) or 1.0)

    walked = eta**2 * squares / (squares + floor**2) if squares else 0.0
    travel, wandered = measures.travel, 0.0 if restarted else wandered + walked
    if by_rows:
        # A row has no clock, so its squares add up and shorten its steps. Its average is its start.
        alpha, kept, forgotten, averaged, points = ROW_WEIGHT, 1.0, 1.0, 0.0, 0
        visits = squares / power if power else 0.0
        travel, wandered = report.lag, walked * (1 + log1p(visits))
    if travel or not reach:
        entry = max(sqrt(measures.point / size), 0.0 if compact else SMALLEST_ENTRY)
        wanted = BOLDNESS * sqrt(max(travel / size - DOUBT * wandered, 0.0))
        most = inf if compact and not by_rows else OPEN_REACH * entry
        reach = max(reach or FIRST_REACH * entry, min(wanted, most))
    step = reach if by_rows else reach / sqrt(DELAY + clock)
    clock += lr * sqrt(lr)  # short steps use up less of the decay

    # No entry's step may outrun the penalty's spring: eta rho / floor is at most about 1/2.
    stretch = step * (lr if lr > DEEPEST_CUT else DEEPEST_CUT)
    if constrained:  # its pull has no bound, and from far outside would drown the gradient
        far = OPEN_REACH * max(sqrt(measures.point / size), SMALLEST_ENTRY)
        stretch = max(stretch, min(sqrt(report.gap / size) / rho, far) if rho else far)
    gain, eta = sqrt(measures.gain), lr * step
    noise = sqrt(power if by_rows or constrained or not rho else squares)
    rho = hypot(floor, NOISE_SHARE * noise) / (2 * stretch * gain) if stretch else 0.0

    sign = options.sign / sqrt(surge) if surge > 1 else options.sign
    fresh, correction = fresh_share(alpha) * (1 - trust), trust * (1 - alpha) / alpha
    # fmt: off
    coefficients = (AVERAGE, eta, rho, 0.0, options.penalty_weight, sign, options.weight_decay,
                    0.0, alpha, fresh, correction, 1.0, kept, forgotten, floor * gain, averaged)
    # fmt: on
    limit = lag_limit(report.lag, measures.point)
    progress = record(Progress, (count, rho, eta, points, limit, reach, clock, wandered, power))
    # The kernel keeps a step on a compact manifold short, and no entry's exceeds a few eta.
    return record(Coefficients, coefficients), progress, 1e-3 * eta if compact else eta * size
