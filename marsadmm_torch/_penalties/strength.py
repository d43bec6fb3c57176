"""How hard a penalty pulls. For a bare prox, it is found by trying that out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._operators import drawn, private_generator

Prox = Callable[[Tensor, float], Tensor]

_NUDGE = 1e-2  # of the probe's size: large beside rounding, and small beside the probe
_STEP_RANGE = 1e9  # the most by which a step is longer or shorter than the first
_TRIES = 8


class Strength(NamedTuple):
    slope: float  # the root mean square of a subgradient at a typical point
    constrained: bool
    offset: float  # how far the prox moves 0


def strength_of(prox: Prox, image: Tensor, entry: float, constrained: bool | None) -> Strength:
    """For arguments like `image`, with entries of that size. `constrained` is None if unknown."""
    if not image.numel() or image.is_meta:
        return Strength(0.0, bool(constrained), 0.0)
    offset = _size(prox(torch.zeros_like(image), 1.0))
    if constrained:
        return Strength(0.0, True, offset)
    noise = drawn(image, private_generator())
    probe = (noise + noise.sgn()) * (entry / 2)  # no entry is near 0
    constrained = constrained is None and _excludes_points(prox, probe, offset)
    slope = subgradient_norm(prox, probe, _size(probe)) / math.sqrt(probe.numel())
    return Strength(slope, constrained, offset)


def _excludes_points(prox: Prox, probe: Tensor, offset: float) -> bool:
    """With a step of 0, only a constraint moves anything."""
    rounding = torch.finfo(probe.dtype).eps ** 0.5
    points = (probe, -probe, 1e6 * probe)
    return any(_size(prox(u, 0.0) - u) > rounding * (_size(u) + offset) for u in points)


def subgradient_norm(prox: Prox, probe: Tensor, size: float, step: float = 1.0) -> float:
    """Near the probe. The step is sought at which the prox moves that by a hundredth of `size`."""
    point, norm, first = prox(probe, 0.0), 0.0, step
    rounding = 100 * torch.finfo(probe.dtype).eps * _size(point)
    for _ in range(_TRIES):
        move = _size(point - prox(point, step))
        norm, factor = (move / step, _NUDGE * size / move) if move > rounding else (norm, 1e3)
        step, before = min(max(step * factor, first / _STEP_RANGE), first * _STEP_RANGE), step
        if math.isclose(step, before, rel_tol=1e-3):
            break
    return norm


def _size(u: Tensor) -> float:
    return float(vector_norm(u))
