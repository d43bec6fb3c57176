"""Joins x, which is on the manifold, and y, which has the exact structure."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .._geometry import manifold_of
from .._geometry.folded import WeightManifold
from .._geometry.generic import unscaled
from .._penalties.ranking import metric
from .._penalties.traits import at_kink, clamped, is_box
from .._step.view import View, is_new
from .auxiliary import auxiliary, usable_average
from .counted import FinalCount, fixed_counts
from .exchange import with_as_many_zeros, with_counts
from .pinned import Projection, pinned_generic, pinned_sphere, pinned_stiefel

_BOUND_ROUNDS = 20


class Final(NamedTuple):
    point: Tensor
    lost: int  # entries of the structure that it fails to keep
    cause: str = ""
    cut: float = 0.0  # the share of the iterate's norm that is in the entries that counts dropped


def has_work(view: View) -> bool:
    """Whether finalize could change the parameter. It reads no tensor."""
    if view.state.get("points", 0) > 1 or ("average" in view.state and "points" not in view.state):
        return True
    trains = view.param.requires_grad or not is_new(view.state)
    return any(
        term.is_direct and (term.dual_key in view.state or (term.is_count and trains))
        for term in view.terms
    )


def structured_point(view: View, counts: list[FinalCount]) -> Final:
    x, manifold = view.point(), manifold_of(view.param)
    if not x.numel():
        return Final(x, 0)
    average, counts = usable_average(view, x), fixed_counts(view) + counts
    terms = [t for t in view.terms if t.is_direct and not t.is_count and t.dual_key in view.state]
    if not (terms or counts) and average is x:
        return Final(x, 0)
    ys = [auxiliary(view, term, average) for term in terms]
    target, pinned = ys[0] if ys else average, torch.zeros_like(x, dtype=torch.bool)
    for term, y in zip(terms, ys):
        kinks = at_kink(term.penalty, y)
        target, pinned = torch.where(kinks, y, target), pinned | kinks
    # A y without zeros may have another structure, such as a low rank, that the average lacks.
    if pinned.any() and (average is not x or terms[0].auxiliary_key not in view.state):
        target = torch.where(pinned, target, average)

    if view.state.get("rho") == 0 and torch.equal(target, x) and all(c.is_met(x) for c in counts):
        return Final(x, 0)  # the user's own weights, which have their structure already

    boxes = [term.penalty for term in terms if is_box(term.penalty)]

    def projection(release: bool) -> Projection:
        return _within(boxes, view, _projection(manifold, release))

    if counts:
        squares = view.load("squares") if view.geometry.holds_zeros else None
        weights = 1.0 if squares is None else metric(squares, view.state["power"])
        point, missing = with_counts(projection, counts, x, target, pinned, view.geometry, weights)
        cut = float(x.masked_fill(point.abs() > 1e-6 * x.abs(), 0).norm() / x.norm())
        return Final(
            point, missing, "no point with that many zeros was found near its weights", cut
        )
    project = projection(True)
    point = project(x, target, pinned)
    lost = pinned & (point != target)
    if lost.any() and _has_empty_vector(view, target):
        return Final(point, int(lost.sum()), "the penalty empties a vector that must have length 1")
    if lost.any() and not boxes and not target[pinned].any():
        point, missing = with_as_many_zeros(project, x, point, int(pinned.sum()))
        return Final(point, missing, "too few non-zeros are left for its constraints")
    if boxes and len(boxes) == len(terms):  # any point within the bounds will do
        lost = torch.zeros_like(lost)
    for box in boxes:
        lost |= clamped(box, point) != point
    return Final(point, int(lost.sum()), "no point near its weights has them all")


def _with_room(
    boxes: list[Any], view: View, target: Tensor, pinned: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """A unit vector that is held at a bound in every entry gets one free, as far in as may be."""
    along, _ = view.geometry.axes(x.ndim)
    if not along:
        return target, pinned
    up, down = torch.ones_like(x), -torch.ones_like(x)
    for box in boxes:
        up, down = box.prox(up, 1.0), box.prox(down, 1.0)
    far = torch.where(up.abs() >= down.abs(), up, down)
    freed = pinned.all(along, keepdim=True) & (x * far == (x * far).amax(along, keepdim=True))
    return torch.where(freed, far, target), pinned & ~freed


def _has_empty_vector(view: View, target: Tensor) -> bool:
    along, _ = view.geometry.axes(target.ndim)
    return bool(along) and not (target != 0).any(along).all()


def _within(boxes: list[Any], view: View, project: Projection) -> Projection:
    """An entry that the projection pushes over a bound is pinned to it for the next round."""

    def bounded(x: Tensor, target: Tensor, pinned: Tensor) -> Tensor:
        for _ in range(_BOUND_ROUNDS):
            target, pinned = _with_room(boxes, view, target, pinned, x)
            point = allowed = project(x, target, pinned)
            for box in boxes:
                allowed = clamped(box, allowed)
            crossed = (allowed != point) & ~pinned
            if not crossed.any():
                break
            target, pinned = torch.where(crossed, allowed, target), pinned | crossed
        return point

    return bounded if boxes else project


def _projection(manifold: geoopt.Manifold, release: bool) -> Projection:
    if isinstance(manifold, WeightManifold):
        inner: Callable[..., Tensor] = _projection(manifold.base, release)
        return lambda *tensors: manifold.unfold(inner(*map(manifold.fold, tensors)), tensors[0])
    base = unscaled(manifold)
    if type(base) is geoopt.Euclidean:
        return lambda x, target, pinned: target
    if type(base) in (geoopt.Sphere, geoopt.SphereExact) and base.projector is None:
        return pinned_sphere
    if isinstance(base, geoopt.Stiefel) and type(base).projx is geoopt.Stiefel.projx:
        return partial(pinned_stiefel, release=release)
    return lambda x, target, pinned: pinned_generic(manifold, x, target, pinned)
