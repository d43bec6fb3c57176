"""Keeps the number of zeros where the manifold has no point with the very ones that were asked."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.blocks import favouring_blocks
from .._penalties.counts import Count
from .._penalties.room import backbone
from .pinned import Pins, Projection

_GENTLE_ROUNDS = 4
_TRAINED = 0.3  # of its norm, the most that a trained point has in the entries that are dropped
_FARTHEST_EXCHANGE = 0.1  # of the point's norm


def with_as_many_zeros(
    project: Projection, x: Tensor, start: Tensor, zeros: int
) -> tuple[Tensor, int]:
    """Zeroes the smallest entries in place of those given up, unless that moves the point far."""
    best = point = start
    for _ in range(_GENTLE_ROUNDS):
        smallest = point.abs().flatten().topk(zeros, largest=False, sorted=False).indices
        pinned = torch.zeros(point.numel(), dtype=torch.bool, device=point.device)
        pinned = pinned.index_fill(0, smallest, True).view(point.shape)
        point = project(x, point.masked_fill(pinned, 0), pinned)
        if (point - start).norm() > _FARTHEST_EXCHANGE * start.norm():
            break
        best = max(best, point, key=lambda candidate: int((candidate == 0).sum()))
        if not point[pinned].any():
            break
    return best, max(zeros - int((best == 0).sum()), 0)


def with_counts(
    projection: Callable[[Pins], Projection],
    counts: Sequence[tuple[Count, bool]],
    x: Tensor,
    target: Tensor,
    pinned: Tensor,
    geometry: Geometry,
    weights: Tensor | float,
) -> tuple[Tensor, int]:
    """A point with every count met, or else how many zeros it lacks.

    Entries are ranked by their size times their `weights`.
    """

    def steered(count: Count, from_start: bool, u: Tensor) -> Tensor:
        return u if from_start else favouring_blocks(count, u, geometry)

    # Each unit vector keeps an entry of its own, so that some point has this support.
    sizes = torch.where(target == 0, 1e-6 * x, target)
    for count, from_start in counts:
        sizes = steered(count, from_start, sizes)
    essential = backbone(sizes, geometry)
    point = target = torch.where(essential & (target == 0), x, target)
    pinned = pinned & ~essential

    def unwanted(point: Tensor) -> Tensor:
        score = point.abs() * weights
        score = torch.where(essential, 1e6, score / score.abs().max().clamp_min(1e-30))
        dropped = torch.zeros_like(pinned)
        for count, from_start in counts:
            dropped |= ~count.support(steered(count, from_start, score.masked_fill(dropped, 0)))
        return dropped

    dropped = unwanted(point)
    wanted = torch.where(pinned, target, point).masked_fill(dropped, 0)
    # Near its count, a point may get there by giving up some zeros for others.
    if geometry.axes(x.ndim)[1] and point[dropped].norm() < _TRAINED * point.norm():
        lost, exchanged = math.inf, dropped
        for _ in range(_GENTLE_ROUNDS):
            start = torch.where(pinned, target, point).masked_fill(exchanged, 0)
            point = projection(Pins.SOFT)(x, start, pinned | exchanged)
            before, lost = lost, int(point[exchanged].count_nonzero())
            if not lost:
                return point, 0
            if lost >= before:
                break
            exchanged = unwanted(point)
    point = projection(Pins.EXACT)(x, wanted, pinned | dropped)
    return point, int(point[dropped].count_nonzero())
