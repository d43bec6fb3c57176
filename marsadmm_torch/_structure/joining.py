"""Joins a point of the manifold with the structure that each term has found."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from .._geometry import Geometry
from .exchange import with_as_many_zeros
from .pinned import Pins
from .projection import Clamp, clamped, projection
from .split import Split


class Pinned(NamedTuple):
    """A target, and flags for the entries that must keep its values."""

    target: Tensor
    flags: Tensor


class Joined(NamedTuple):
    point: Tensor
    lost: int = 0  # pinned entries
    cause: str = ""


def clamps_of(splits: Sequence[Split]) -> list[Clamp]:
    return [partial(_projected, own) for own in splits if own.is_direct and own.is_box()]


def _projected(split: Split, u: Tensor) -> Tensor:
    return split.prox(u, 0.0)


def pinned_by(splits: Sequence[Split], centre: Tensor, zeros: Tensor | None = None) -> Pinned:
    """The same whatever the order of the terms. `zeros` flags entries that stay 0 in any case."""
    direct = [own for own in splits if own.is_direct]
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
    if boxes := clamps_of(splits):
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
        tolerance = geometry.tolerance if geometry.is_generic else rounding_of(point)
    elif geometry.is_generic:  # its measure of distance is too rough for that
        return False
    return geometry.is_plain or bool(geometry.distance(point) <= tolerance)


def rounding_of(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps ** 0.7
