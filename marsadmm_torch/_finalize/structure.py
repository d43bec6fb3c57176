"""Joins a point of the manifold with the structure that each term has found, and checks that."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from .._geometry import Geometry
from .._operators import IDENTITY
from .exchange import with_as_many_zeros
from .pinned import Pins
from .projection import Clamp, clamped, projection
from .wishes import Wish


class Pinned(NamedTuple):
    """A target, and flags for the entries that must keep its values."""

    target: Tensor
    flags: Tensor


class Joined(NamedTuple):
    point: Tensor
    lost: int = 0  # pinned entries
    cause: str = ""


def clamps_of(wishes: Sequence[Wish]) -> list[Clamp]:
    return [partial(_projected, own) for own in wishes if own.operator is IDENTITY and own.is_box()]


def _projected(wish: Wish, u: Tensor) -> Tensor:
    return wish.prox(u, 0.0)


def pinned_by(wishes: Sequence[Wish], centre: Tensor, zeros: Tensor | None = None) -> Pinned:
    """The same whatever the order of the terms. `zeros` flags entries that stay 0 in any case."""
    direct = [own for own in wishes if own.operator is IDENTITY]
    kinks = [own.kinks() for own in direct]
    # Of several y that are to be taken whole, the one with the most ties has the most to lose.
    wholes = [own.y for own, flags in zip(direct, kinks) if flags is None]
    target = min(wholes, key=_distinct) if len(wholes) > 1 else wholes[0] if wholes else centre
    start, pinned = target, None
    for own, flags in zip(direct, kinks):
        flags = own.y == 0 if flags is None else flags
        if pinned is not None:  # where two disagree, the nearer one
            flags = flags & (~pinned | ((own.y - start).abs() < (target - start).abs()))
        target, pinned = (
            torch.where(flags, own.y, target),
            flags if pinned is None else pinned | flags,
        )
    pinned = torch.zeros_like(centre, dtype=torch.bool) if pinned is None else pinned
    if zeros is not None:
        target, pinned = target.masked_fill(zeros, 0), pinned | zeros
    if boxes := clamps_of(wishes):
        allowed = clamped(boxes, target)
        target, pinned = allowed, pinned | (allowed != target)
    return Pinned(target, pinned)


def _distinct(y: Tensor) -> int:
    return len(y.abs().unique())


def joined(
    manifold: geoopt.Manifold,
    geometry: Geometry,
    x: Tensor,
    pins: Pinned,
    boxes: Sequence[Clamp],
    leeway: float = math.inf,
) -> Joined:
    """The point of the manifold that keeps the most pins. x is one that need not keep any."""
    target, pinned = pins
    if geometry.is_plain or is_on(geometry, target, 4 * torch.finfo(x.dtype).eps):
        return Joined(target)
    project = projection(manifold, geometry, boxes, Pins.SOFT, leeway)
    point = project(x, target, pinned)
    if not clamped(boxes, point).equal(point):  # a bound comes before all else
        firm = projection(manifold, geometry, boxes, Pins.FIRM)(x, target, pinned)
        point = firm if clamped(boxes, firm).equal(firm) and is_on(geometry, firm) else point
    lost = pinned & (point != target)
    if not lost.any():
        return Joined(point)
    along, _ = geometry.axes(x.ndim)
    if along and not (target != 0).any(along).all():
        return Joined(
            point, int(lost.sum()), "the penalty empties a vector that must have length 1"
        )
    if leeway == math.inf and not (boxes or target[pinned].any()):  # others may take their place
        point, missing = with_as_many_zeros(project, x, point, int(pinned.sum()))
        return Joined(point, missing, "too few non-zeros are left for its constraints")
    return Joined(point, int(lost.sum()), "no point near its weights has them all")


def is_on(geometry: Geometry, point: Tensor, tolerance: float | None = None) -> bool:
    if tolerance is None:
        tolerance = geometry.tolerance if geometry.is_generic else _rounding(point)
    elif geometry.is_generic:  # its measure of distance is too rough for that
        return False
    return geometry.is_plain or bool(geometry.distance(point) <= tolerance)


def misses(wishes: Sequence[Wish], point: Tensor) -> Iterator[tuple[Wish, float]]:
    """The terms whose structure the point lacks, each with the largest error in an entry."""
    for own in wishes:
        image = own.operator.apply(point)
        if own.is_constraint:
            error = image - own.prox(image, 0.0)
        elif (flags := own.kinks()) is None:
            error = image - own.y
        elif own.operator is IDENTITY:
            continue  # `joined` has counted its pins
        else:
            error = (image - own.y) * flags
        size = image.abs().max().maximum(own.operator.norm * point.abs().square().mean().sqrt())
        exact = own.operator is IDENTITY and own.is_box()
        if not (worst := error.abs().max()) <= (0.0 if exact else _rounding(point) * size):
            yield own, float(worst)


def _rounding(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps ** 0.7
