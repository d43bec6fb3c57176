"""One parameter's final point."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import manifold_of
from .._penalties.ranking import metric
from .._step.view import View, is_new
from .._structure.exchange import with_counts
from .._structure.joining import Joined, clamps_of, is_on, joined, pinned_by
from .._structure.misses import misses
from .._structure.projection import projection
from .._structure.split import Split
from .centre import centre_of, has_row_averages
from .counted import FinalCount, fixed_counts
from .entangled import are_entangled, solved
from .splits import splits_of, stored_y


class Final(NamedTuple):
    point: Tensor
    faults: tuple[str, ...] = ()  # each goes on from "finalize could not", with {} for the name
    cut: float = 0.0  # the share of the iterate's norm that is in the entries that counts dropped


def has_work(view: View) -> bool:
    """Whether finalize could change the parameter. It reads no tensor."""
    if view.state.get("points", 0) > 1 or ("average" in view.state and "points" not in view.state):
        return True
    is_off = view.edited or (view.geometry.is_learnt and not is_new(view.state))
    if view.centre is not None or has_row_averages(view) or (is_off and not view.geometry.is_plain):
        return True
    trains = view.param.requires_grad or not is_new(view.state)
    return any(t.dual_key in view.state or (trains and t.is_constraint()) for t in view.terms)


def structured_point(view: View, counts: list[FinalCount]) -> Final:
    x, manifold, geometry = view.point(), manifold_of(view.param), view.geometry
    if not x.numel():
        return Final(x)
    start, counts = centre_of(view, x), fixed_counts(view) + counts
    centre, edited, splits = start.point, start.edited, splits_of(view, x, start)
    if centre is x and _needs_nothing(view, x, splits, counts):
        return Final(x)

    direct = [term for term in view.terms if term.is_direct and not term.is_count]
    is_alone = len(direct) == 1 and view.state.get("rho")
    if is_alone and (y := stored_y(view, direct[0], edited)) is not None:
        centre = y
    zeros = x == 0 if edited else None
    pins, boxes, cut = pinned_by(splits, centre, zeros), clamps_of(splits), 0.0
    if counts:
        squares = view.load("squares") if geometry.holds_zeros else None
        weights = 1.0 if squares is None else metric(squares, view.state["power"])
        onto = partial(projection, manifold, geometry, boxes)
        point, missing = with_counts(onto, counts, x, *pins, geometry, weights)
        found = Joined(point, missing, "no point with that many zeros was found near its weights")
        cut = float(x.masked_fill(point.abs() > 1e-6 * x.abs(), 0).norm() / x.norm())
    if are_entangled(view, splits, bool(counts) or (zeros is not None and bool(zeros.any()))):
        for count, _ in counts:
            dropped = ~count.support(found.point)
            zeros = dropped if zeros is None else zeros | dropped
        found, splits = solved(view, centre, splits, zeros)
    elif not counts:
        found = joined(manifold, geometry, x, pins, boxes)
        if not edited and all(split.is_box() for split in splits):
            found = Joined(found.point)  # any point within the bounds will do
    if view.is_final and x.dtype != view.param.dtype:  # rounding to half precision is no miss
        rounding = 2 * torch.finfo(view.param.dtype).eps * x.abs().max()
        if (found.point - x).abs().max() <= rounding:
            return Final(x)
    return Final(found.point, tuple(_faults(view, found, splits, counts)), cut)


def _needs_nothing(view: View, x: Tensor, splits: list[Split], counts: list[FinalCount]) -> bool:
    if any(own.multiplier is not None for own in splits) or not is_on(view.geometry, x):
        return False
    return all(own.is_met(x) for own in counts) and not list(misses(splits, x))


def _faults(view: View, found: Joined, splits: list[Split], counts: list[FinalCount]) -> list[str]:
    faults = []
    if found.lost:
        names = " and ".join(type(term.penalty).__name__ for term in view.terms if term.is_direct)
        faults.append(
            f"keep {found.lost} zeros or bounds of {{}} under {names or 'your edit'} on its "
            f"manifold: {found.cause}. Train for longer or lower the penalty."
        )
    for count, _ in counts if splits and not found.lost else ():  # a bound may have lifted zeros
        if missing := int(found.point[~count.support(found.point)].count_nonzero()):
            faults.append(
                f"give {{}} the last {missing} zeros of its {type(count).__name__}, which its "
                "other terms forbid."
            )
    for split, size in misses(splits, found.point):
        faults.append(
            f"give {{}} the structure of its {split.name}: an entry misses it by {size:.2g}. "
            "Either the terms and the manifold contradict each other, or it needs more training."
        )
    if not is_on(view.geometry, found.point):
        distance = float(view.geometry.distance(found.point))
        faults.append(f"put {{}} on its manifold, which it misses by {distance:.2g}.")
    return faults
