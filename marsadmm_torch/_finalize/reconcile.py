"""Finds one point with the structure of all terms, where pinning entries is not enough.

Each y has a subgradient m, and g(c) - <m, c> is least on all that shares y's structure: its zeros,
rank, ties or face. The sum of those is minimised, with a pull to the centre. Unlike a
projection on all those sets, that has a solution even where the terms disagree.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import geoopt
import torch
from torch import Tensor

from .._operators import BoundOperator
from .._penalties.traits import stated
from .._solver.lagrangian import Lagrangian, Point, Stop
from .._solver.rounds import Solver
from .._solver.scales import root_mean_square
from .._solver.space import Space
from .._structure.misses import largest_over, row_sizes, tied_dims, typical_entry
from .._structure.split import Split

_FIRMNESS = 50.0  # of each rho. The point is near its answer, and need not slide over kinks
_HOPELESS = 1e4  # if rho grows so much and no gap halves, more of it would only fling the point
_ZOOM = 2.0**-10  # so near a kink, a concave penalty is a cone
_LIKE_ROWS = 1 / 8  # of the largest row of a constraint: those above it are not scaled


class _Tilted:
    """g(c) - <m, c>, as a function of c / scales."""

    def __init__(self, split: Split, scales: Tensor | None) -> None:
        self.split, self.scales = split, scales
        self.tilt = 0.0 if split.multiplier is None else split.multiplier
        self.is_convex = stated(split.penalty, "is_convex")
        is_concave = self.is_convex is False and not split.is_constraint
        self.flags = split.kinks() if is_concave else None

    def prox(self, u: Tensor, step: float) -> Tensor:
        split, scales = self.split, self.scales
        if scales is not None:
            return split.prox((u + step * self.tilt * scales) * scales, 0.0) / scales
        if self.flags is None:
            return split.prox(u + step * self.tilt, step)
        # A concave g would fall away from y. The cone at each of its kinks takes its place.
        near = split.prox(split.y + _ZOOM * (u + step * self.tilt - split.y), _ZOOM * step)
        return torch.where(self.flags, split.y + (near - split.y) / _ZOOM, u)


def reconciled(
    manifold: geoopt.Manifold, centre: Tensor, splits: Sequence[Split], pull: float, budget: int
) -> tuple[Tensor, list[Split]]:
    """A point of the manifold, and the terms with the y that is to be its image.

    It takes at most `budget` evaluations, and the caller measures what is left.
    """
    scales = [_row_scales(split, centre) for split in splits]
    with torch.inference_mode(False), torch.enable_grad():
        z = geoopt.ManifoldParameter(centre.clone(memory_format=torch.contiguous_format), manifold)
        space, anchor = Space([z]), centre.clone()
        tilted = [_tilted(split, own, z) for split, own in zip(splits, scales)]
        problem = Lagrangian(
            space, lambda: pull / 2 * (z - anchor).abs().square().sum(), tilted, budget
        )
        if (start := problem.at(space.nearest(space.read()))) is None:
            return centre, list(splits)
        best = _nearest(Solver(problem, start, space.eps, _FIRMNESS))
        space.write(best.x)
    ys = [y if own is None else y * own for y, own in zip(problem.rows.parts(best.y), scales)]
    return z.detach(), [replace(split, y=y) for split, y in zip(splits, ys)]


def _nearest(solver: Solver) -> Point:
    """The point with the least gap, of those at the ends of the rounds and the last one."""
    best, least, units = solver.point, math.inf, None

    def gap() -> float:
        """The rows' reaches may explode where x strays, and that must not pass for progress."""
        nonlocal units
        units = solver.scales.reaches if units is None else units.minimum(solver.scales.reaches)
        return root_mean_square((solver.point.c - solver.point.y) / units)

    try:
        solver.begin()
        halved, firmest = math.inf, math.inf
        for _ in solver.rounds():
            now, firmness = gap(), solver.ascent.firmness.max().item()
            if now < halved / 2:
                halved, firmest = now, _HOPELESS * firmness
            if now < least:
                best, least = solver.point, now
            if least <= solver.space.eps or firmness > firmest:
                break
    except Stop:
        if solver.has_begun and solver.point is not best and gap() < least:
            return solver.point
    return best


def _tilted(split: Split, scales: Tensor | None, z: Tensor) -> Split:
    operator, zeros = split.operator, torch.zeros_like(split.y)
    if scales is not None:
        divisors = scales.clone()  # autograd cannot keep a tensor from inference mode
        operator = BoundOperator(lambda x: split.operator.traced(x) / divisors)
    penalty = _Tilted(split, scales)
    return replace(split, penalty=penalty, multiplier=zeros, weight=1.0, operator=operator, param=z)


def _row_scales(split: Split, x: Tensor) -> Tensor | None:
    """Powers of 2 that bring a set's rows to one size. None if they are alike already."""
    if split.is_direct or not split.is_set:
        return None
    sizes = largest_over(row_sizes(split, x, typical_entry(x)), tied_dims(split))
    small = sizes < _LIKE_ROWS * sizes.max()
    return (
        torch.where(small, (sizes / sizes.max()).log2().round().exp2(), 1.0)
        if small.any()
        else None
    )
