"""A line search along a retraction, for Wolfe's conditions."""

import math

import torch
from torch import Tensor

from .lagrangian import Lagrangian, Point

_DECREASE, _FLATNESS = 1e-4, 0.9
_TRIALS = 30


def line_search(
    problem: Lagrangian, start: Point, direction: Tensor, slope: float, longest: float, noise: float
) -> Point | None:
    """A lower point, at most `longest` directions away, or None.

    A rise of up to `noise` may be rounding. Then the slopes decide, as in Hager and Zhang's search.
    """
    low, high, length, best = 0.0, math.inf, min(1.0, longest), None
    low_slope = slope
    for _ in range(_TRIALS):
        point = _trial(problem, start, direction if length == 1 else direction * length)
        new_slope = point.gradient.dot(direction).item() if point else math.nan
        if point is None or not math.isfinite(new_slope):
            high, share = length, 0.1
        else:
            rise = problem.rise(start, point)
            falls = rise <= _DECREASE * length * slope and -rise > noise
            if not (falls or (rise <= noise and new_slope <= -_FLATNESS * slope)):
                high = length
                share = low_slope / (low_slope - new_slope) if new_slope > 0 else 0.3
            elif new_slope >= _FLATNESS * slope or length >= longest:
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
