"""A line search along a retraction, for Wolfe's conditions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .lagrangian import Lagrangian, Point

_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9
_TRIALS = 30


class Line(NamedTuple):
    """Its lengths are multiples of the direction."""

    direction: Tensor
    slope: float
    first: float
    longest: float


def line_search(problem: Lagrangian, start: Point, line: Line, noise: float) -> Point | None:
    """A lower point, or None.

    A rise of up to `noise` may be rounding. Then the slopes decide, as in Hager and Zhang's search.
    """
    direction, slope, length, longest = line
    low, high, low_slope, best = 0.0, math.inf, slope, None
    for _ in range(_TRIALS):
        point = _trial(problem, start, direction if length == 1 else direction * length)
        new_slope = point.gradient.dot(direction).item() if point else math.nan
        if point is None or not math.isfinite(new_slope):
            high, share = length, 0.1
        else:
            rise = problem.rise(start, point)
            falls = rise <= _SUFFICIENT_DECREASE * length * slope and -rise > noise
            if not (falls or (rise <= noise and new_slope <= -_CURVATURE * slope)):
                high = length
                share = low_slope / (low_slope - new_slope) if new_slope > 0 else 0.3
            elif new_slope >= _CURVATURE * slope or length >= longest:
                return point
            else:
                low, low_slope, best, share = length, new_slope, point, 0.5
        if high == math.inf:
            length = min(8 * length, longest)
        elif best and high - low < low / 2:
            break
        else:
            length = low + (high - low) * min(max(share, 0.1), 0.9)
    return best


def _trial(problem: Lagrangian, start: Point, step: Tensor) -> Point | None:
    try:
        x = problem.space.retract(start.x, step)
    except torch.linalg.LinAlgError:
        return None
    return problem.at(x)
