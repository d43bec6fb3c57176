"""Checks that a point has each term's structure, with every row judged in its own units."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .._operators import drawn, private_generator
from .joining import rounding_of
from .split import Split

_PROBES = 8
_NUDGE = 0.1  # of a move. A tiny one would find no size where a derivative vanishes
_MOST_OVER_ROW = 100  # times the sizes of a row's own entries and bound, its unit is at most


def misses(splits: Sequence[Split], point: Tensor) -> Iterator[tuple[Split, float]]:
    """The terms whose structure the point lacks, each with its largest error beyond rounding."""
    for split in splits:
        if split.is_direct and not split.is_constraint and split.kinks() is not None:
            continue  # `joined` has counted its pins
        image = split.operator.apply(point)
        wanted = split.prox(image, 0.0) if split.is_constraint else split.y
        if not split.is_constraint and (flags := split.kinks()) is not None:
            wanted = torch.where(flags, wanted, image)
        error = (image - wanted).abs()
        if error.any() and not (split.is_direct and split.is_box()):  # those must hold exactly
            error = error.masked_fill(error <= rounding_of(point) * _units(split, point, wanted), 0)
        if error.any():
            yield split, float(error.max())


def row_sizes(split: Split, x: Tensor, moves: Tensor) -> Tensor:
    """The typical change in each entry of c(x), if those of x moved at random by `moves`."""
    if split.is_direct:
        return moves.expand(x.shape)
    apply, generator = split.operator.apply, private_generator()
    image = apply(x)
    total = torch.zeros_like(image.real)
    for _ in range(_PROBES):
        noise = drawn(x, generator)
        with suppress(RuntimeError, ValueError):  # the point may be outside the operator's domain
            change = apply(x + _NUDGE * moves * noise) - image
            total = total.hypot(change.abs().nan_to_num(0.0, 0.0))
    return total / (_NUDGE * math.sqrt(_PROBES))


def typical_entry(x: Tensor) -> Tensor:
    return x.abs().square().mean().sqrt()


def tied_dims(split: Split) -> list[int]:
    """Those along which entries share a unit. A weighted term adds all of its entries up."""
    return split.joint_dims() if split.is_set else list(range(split.y.ndim))


def largest_over(sizes: Tensor, dims: Sequence[int]) -> Tensor:
    """An entry that no move of x reaches has no size of its own, and takes the largest."""
    sizes = sizes.amax(list(dims), keepdim=True) if dims else sizes
    return torch.where(sizes > 0, sizes, sizes.max())


def _units(split: Split, x: Tensor, wanted: Tensor) -> Tensor:
    """What each entry's error is relative to."""
    units = row_sizes(split, x, typical_entry(x))
    if split.is_box():  # its bounds give a unit that a huge entry elsewhere in x does not blur
        nearby = _MOST_OVER_ROW * (row_sizes(split, x, x.abs()) + wanted.abs())
        units = torch.where(wanted == 0, units, units.minimum(nearby))
    # A bare prox may be a box, and so must not hide a small row behind a large one.
    is_unknown = split.is_constraint and split.is_bare
    return largest_over(units + wanted.abs(), [] if is_unknown else tied_dims(split))
