"""Steers a count of zeros to a pattern that an orthonormal matrix can have.

Each pair of vectors that overlap is an equation. With fewer non-zeros than equations, a pattern
chosen by size alone has no exact solution. Interleaved blocks that share no rows have fewer pairs.
"""

import math

import torch
from torch import Tensor

from .._geometry import Geometry
from .counts import Count, Sparsity

_MARGIN = 1.5  # non-zeros for each equation


def favouring_blocks(count: Count, u: Tensor, geometry: Geometry, progress: float = 1.0) -> Tensor:
    """u, with the entries outside the blocks made smaller as the count comes in."""
    along, across = geometry.axes(u.ndim)
    if not (across and isinstance(count, Sparsity) and count._steered and u.numel()):
        return u
    n, p = (math.prod(u.shape[d] for d in axes) for axes in (along, across))
    pool = count.of or (u.numel() if count.dim is None else u.shape[count.dim])
    each = n * count.kept(pool) / pool
    blocks = _blocks_needed(n, p, each)
    if blocks == 1:
        return u
    inside = _numbers(u, along) % blocks == _numbers(u, across) % blocks
    # Vectors with few entries may well have a pattern of their own, and are steered gently.
    return torch.where(inside, u, u * max(1 - progress, each**-2))


def _blocks_needed(n: int, p: int, each: float) -> int:
    """For p vectors of length n, with `each` non-zeros in random places of their block."""
    # The blocks may be a little too small: the entries left over end up near zero.
    most, spare = max(min(int(n / max(each, 1) + 0.25), p), 1), max(each - 1, 0)
    for blocks in range(1, most):
        overlapping = p * (p / blocks - 1) / 2 * -math.expm1(-(spare**2) * blocks / n)
        if _MARGIN * overlapping <= p * spare:
            return blocks
    return most


def _numbers(u: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Numbers the positions along `axes`, in a shape that broadcasts to u's."""
    shape = [size if d in axes else 1 for d, size in enumerate(u.shape)]
    return torch.arange(math.prod(shape), device=u.device).view(shape)
