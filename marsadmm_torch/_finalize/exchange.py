"""Keeps the number of zeros where the manifold has no point with the very ones that were asked."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.blocks import favouring_blocks
from .._penalties.counts import Count
from .._penalties.room import backbone
from .pinned import Projection

_GENTLE_ROUNDS = 4
# An orthonormal matrix with fewer non-zeros than constraints must have structure. If an exchange
# of zeros finds none, ever more of its vectors shrink to one entry, which frees the others' zeros.
_ISOLATED_SHARES = (0, 0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1)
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
    projection: Callable[[bool], Projection],
    counts: Sequence[tuple[Count, bool]],
    x: Tensor,
    target: Tensor,
    pinned: Tensor,
    geometry: Geometry,
    weights: Tensor | float,
) -> tuple[Tensor, int]:
    """A point with every count met, or else how many zeros it lacks.

    `projection(release)` may give up single zeros if `release`, and otherwise all or none. Entries
    are ranked by their size times their `weights`.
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
        score = point * weights
        score = torch.where(essential, 1e6, score / score.abs().max().clamp_min(1e-30))
        dropped = torch.zeros_like(pinned)
        for count, from_start in counts:
            dropped |= ~count.support(steered(count, from_start, score.masked_fill(dropped, 0)))
        return dropped

    dropped = unwanted(point)
    # Isolating vectors would spoil a point that training has brought near its count.
    trained = bool(point[dropped].norm() < _TRAINED * point.norm())
    project, best = projection(trained), (point, point.numel() + 1)
    for attempt, share in enumerate([0] * _GENTLE_ROUNDS if trained else _ISOLATED_SHARES):
        if share:
            beside = _beside(essential, point * dropped, share, geometry)
            point = torch.where(beside, 1e-7 * point, point)
        dropped = unwanted(point) if attempt else dropped
        point = project(
            x, torch.where(pinned, target, point).masked_fill(dropped, 0), pinned | dropped
        )
        lost = int(point[dropped].count_nonzero())
        if trained and lost >= best[1]:
            break
        best = point, lost
        if not lost:
            break
    return best


def _beside(essential: Tensor, trouble: Tensor, share: float, geometry: Geometry) -> Tensor:
    """The entries that vanish if that share of the vectors, the most troubled, keep only one."""
    along, across = geometry.axes(trouble.ndim)
    if not along:
        return essential
    sizes = trouble.square().sum(along, keepdim=True)
    least = sizes.flatten().topk(math.ceil(share * sizes.numel())).values[-1]
    beside = (sizes >= least).expand_as(essential)
    if across:
        beside = beside | (beside & essential).any(across, keepdim=True)
    return beside & ~essential
