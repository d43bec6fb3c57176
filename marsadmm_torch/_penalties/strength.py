"""How hard a penalty pulls. For a bare prox, it is found by trying that out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

Prox = Callable[[Tensor, float], Tensor]

_NUDGE = 1e-2  # of the probe's size: large beside rounding, and small beside the probe
_LONGEST_STEP = 1e6  # and its inverse is the shortest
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
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(image.shape, generator=generator, dtype=image.dtype, device="cpu").to(image)
    probe = (noise + noise.sgn()) * (entry / 2)  # no entry is near 0
    constrained = constrained is None and _excludes_points(prox, probe, offset)
    return Strength(_slope(prox, probe), constrained, offset)


def _excludes_points(prox: Prox, probe: Tensor, offset: float) -> bool:
    """With a step of 0, only a constraint moves anything."""
    rounding = torch.finfo(probe.dtype).eps ** 0.5
    points = (probe, -probe, 1e6 * probe)
    return any(_size(prox(u, 0.0) - u) > rounding * (_size(u) + offset) for u in points)


def _slope(prox: Prox, probe: Tensor) -> float:
    """The root mean square of a subgradient near the probe."""
    point, step, slope = prox(probe, 0.0), 1.0, 0.0
    rounding = 100 * torch.finfo(probe.dtype).eps * _size(point)
    for _ in range(_TRIES):
        size = _size(point - prox(point, step))
        factor = _NUDGE * _size(probe) / size if size > rounding else 1e2
        slope = size / step / math.sqrt(probe.numel()) if size > rounding else slope
        step, before = min(max(step * factor, 1 / _LONGEST_STEP), _LONGEST_STEP), step
        if math.isclose(step, before, rel_tol=1e-3):
            break
    return slope


def _size(u: Tensor) -> float:
    return float(vector_norm(u))
