"""The point that `finalize` starts from: the average of the last ones, or the last one itself."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._checkpoint.migration import is_format_2
from .._records import Measures
from .._rules.averages import Travel, has_settled, lag_limit, travel_of
from .._step.view import View
from .._tensors import held

_FARTHEST_AVERAGE = 0.5  # of the norm of x
_CHANCE = 1e-5  # at most this share of the entries lands exactly on 0 in a step


class Centre(NamedTuple):
    point: Tensor  # x itself, if someone has changed that since the last step
    edited: bool = False
    replaced: bool = False  # by weights so far away that the multipliers say nothing of them
    passed: Tensor | None = None  # the average, if x has travelled on from there


def centre_of(view: View, x: Tensor) -> Centre:
    if view.is_final:
        return Centre(x, edited=True)
    if view.centre is not None:
        return Centre(view.centre.detach().to(x))
    if (average := average_of(view)) is None or (view.edited and has_row_averages(view)):
        return Centre(x, view.edited)
    if has_row_averages(view):
        return (
            Centre(x, edited=True) if _was_clamped(view, x, average) else _either(view, x, average)
        )
    state, lag = view.state, float(torch.dist(average, x))
    limit = state.get("lag_limit")
    if limit is None:  # format 1
        limit = _FARTHEST_AVERAGE * float(vector_norm(x))
        if lag > limit:
            return Centre(x, view.edited)
    elif is_format_2(state) and limit >= 0:
        point = float(vector_norm(x)) ** 2
        limit = lag_limit(Measures(lag=float(state["lag"]), point=point), 0.0)
    if lag > limit or view.edited or _was_clamped(view, x, average):
        return Centre(x, edited=True, replaced=lag > limit)
    return _either(view, x, average)


def settled(view: View) -> Centre:
    """As `centre_of`, whatever has happened to x since."""
    x, average = view.point(), average_of(view)
    return Centre(x) if average is None else _either(view, x, average)


def _either(view: View, x: Tensor, average: Tensor) -> Centre:
    if not view.averaged and _has_settled(view, average - x):
        return Centre(x)
    return Centre(x, passed=average) if view.averaged is False else Centre(average)


def travels_of(views: Sequence[View]) -> list[Travel]:
    """It reads no tensor."""
    return [
        travel_of(view.state, view.group["momentum"], _slope(view), view.param.numel())
        for view in map(View.as_stepped, views)
        if "average" in view.state and view.param.requires_grad
    ]


def _slope(view: View) -> float:
    return math.hypot(*(view.weight * term.strength(view.state).slope for term in view.terms))


def has_row_averages(view: View) -> bool:
    return held(view.state, "visits") is not None


def average_of(view: View) -> Tensor | None:
    if has_row_averages(view):
        return view.point() + view.load("average")
    average = view.load("average") if view.state.get("points", 1) else None
    return average if average is not None and average.shape == view.param.shape else None


def _has_settled(view: View, lag: Tensor) -> bool:
    """It overwrites `lag`."""
    force = view.load("force")
    if force is None or "eta" not in view.state or has_row_averages(view):
        return False
    state = view.state if "drive" in view.state else {**view.state, "drive": _power(force)}
    slope = _slope(view)
    # The speed is mostly that of the entries with the largest forces, and so must the lag be.
    power = _power(lag)
    if (squares := view.load("squares")) is not None and (mean := float(squares.mean())):
        weighted = (lag.abs() if lag.is_complex() else lag).square_().div_(mean).mul_(squares)
        power = (mean * float(weighted.mean()) + slope * slope * power) / (mean + slope * slope)
    return has_settled(state, slope, math.sqrt(power))


def _power(force: Tensor) -> float:
    return float(vector_norm(force)) ** 2 / (force.numel() or 1)


def _was_clamped(view: View, x: Tensor, average: Tensor) -> bool:
    """No version counter sees a write through `.data`, but a mask or a clamp leaves its marks:
    zeros, or ties at a bound, that the average lacks."""
    if x.is_meta or any(term.is_held(view.geometry, view.rule) for term in view.terms):
        return False  # our own steps leave those
    if not x.all() and int(average[x == 0].count_nonzero()) > _CHANCE * x.numel():
        return True
    if x.is_complex():
        return False
    (low, high), (lowest, highest) = torch.aminmax(x), torch.aminmax(average)
    passed = [bound for bound, past in ((low, lowest < low), (high, highest > high)) if past]
    return any(len(own := average[x == bound]) > 1 and own.std() > 0 for bound in passed)
