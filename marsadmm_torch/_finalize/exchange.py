"""Keeps the number of zeros where the manifold has no point with the very ones that were asked."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.counts import Count
from .._penalties.room import backbone
from .pinned import Projection

_GENTLE_ROUNDS = 4
# An orthonormal matrix with fewer non-zeros than constraints must have structure. If an exchange
# of zeros finds none, ever more of its vectors shrink to one entry, which frees the others' zeros.
_ISOLATED_SHARES = (0, 0, 0.05, 0.15, 0.3, 0.5, 0.65, 0.8, 0.9, 1)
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
    project: Projection,
    counts: Sequence[Count],
    x: Tensor,
    target: Tensor,
    pinned: Tensor,
    geometry: Geometry,
) -> tuple[Tensor, int]:
    """A point with every count met, and how many zeros it lacks if there is none to be found."""
    # Each unit vector keeps an entry of its own, so that some point has this support.
    essential = backbone(torch.where(target == 0, 1e-6 * x, target), geometry)
    point = target = torch.where(essential & (target == 0), x, target)
    pinned = pinned & ~essential
    for share in _ISOLATED_SHARES:
        if share:
            point = torch.where(_beside(essential, point, share, geometry), 1e-7 * point, point)
        score = torch.where(essential, 1e6 * point.abs().max(), point)
        dropped = torch.zeros_like(pinned)
        for count in counts:
            dropped |= ~count.support(score.masked_fill(dropped, 0))
        start = torch.where(pinned, target, point).masked_fill(dropped, 0)
        point = project(x, start, pinned | dropped)
        lost = int(point[dropped].count_nonzero())
        if not lost:
            break
    return point, lost


def _beside(essential: Tensor, point: Tensor, share: float, geometry: Geometry) -> Tensor:
    """The entries that would vanish if that share of the essential ones, the largest, became 1."""
    if not essential.any():
        return essential
    sizes = point.abs()[essential]
    isolated = essential & (point.abs() >= sizes.topk(math.ceil(share * len(sizes))).values[-1])
    beside = torch.zeros_like(essential)
    for axes in filter(None, geometry.axes(point.ndim)):
        beside |= isolated.any(axes, keepdim=True)
    return beside & ~essential
