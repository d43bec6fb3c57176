"""Puts a target on its manifold, with its pinned entries as they are and all within its bounds."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import geoopt
import torch
from torch import Tensor

from .._geometry import Geometry
from .._geometry.folded import WeightManifold
from .._geometry.generic import unscaled
from .pinned import Pins, Projection, pinned_generic, pinned_sphere, pinned_stiefel

Clamp = Callable[[Tensor], Tensor]

_BOUND_ROUNDS = 20


def projection(
    manifold: geoopt.Manifold,
    geometry: Geometry,
    boxes: Sequence[Clamp],
    pins: Pins,
    leeway: float = math.inf,
) -> Projection:
    """An entry that is pushed over a bound is pinned to it for the next round."""
    project = _onto(manifold, geometry, pins, leeway)

    def bounded(x: Tensor, target: Tensor, pinned: Tensor) -> Tensor:
        for _ in range(_BOUND_ROUNDS):
            target, pinned = _with_room(boxes, geometry, target, pinned, x)
            allowed = clamped(boxes, point := project(x, target, pinned))
            crossed = (allowed != point) & ~pinned
            if not crossed.any():
                break
            target, pinned = torch.where(crossed, allowed, target), pinned | crossed
        return point

    return bounded if boxes else project


def clamped(boxes: Sequence[Clamp], u: Tensor) -> Tensor:
    for box in boxes:
        u = box(u)
    return u


def _with_room(
    boxes: Sequence[Clamp], geometry: Geometry, target: Tensor, pinned: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """A unit vector that is held at a bound in every entry gets one free, as far in as may be."""
    along, _ = geometry.axes(x.ndim)
    if not along or x.is_complex():
        return target, pinned
    up, down = clamped(boxes, torch.ones_like(x)), clamped(boxes, -torch.ones_like(x))
    far = torch.where(up.abs() >= down.abs(), up, down)
    freed = pinned.all(along, keepdim=True) & (x * far == (x * far).amax(along, keepdim=True))
    return torch.where(freed, far, target), pinned & ~freed


def _onto(manifold: geoopt.Manifold, geometry: Geometry, pins: Pins, leeway: float) -> Projection:
    if isinstance(manifold, WeightManifold):
        inner: Callable[..., Tensor] = _onto(manifold.base, geometry, pins, leeway)
        return lambda *tensors: manifold.unfold(inner(*map(manifold.fold, tensors)), tensors[0])
    base = unscaled(manifold)
    if type(base) is geoopt.Euclidean:
        return lambda x, target, pinned: target
    if type(base) in (geoopt.Sphere, geoopt.SphereExact) and base.projector is None:
        return pinned_sphere
    if isinstance(base, geoopt.Stiefel) and type(base).projx is geoopt.Stiefel.projx:
        return partial(pinned_stiefel, pins=pins, leeway=leeway)
    return lambda x, target, pinned: pinned_generic(manifold, x, target, pinned)
