"""How hard a penalty pulls, found from its prox alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._operators import BoundOperator

_NUDGE = 1e-2  # of the probe's size: large beside rounding, and small beside the probe
_TRIES = 12


class Strength(NamedTuple):
    slope: float  # the most that A'w can be per entry, for a subgradient w at a typical point
    constrained: bool
    offset: float  # |prox(0)| / |A|


def strength_of(
    prox: Callable[[Tensor, float], Tensor], operator: BoundOperator, image: Tensor
) -> Strength:
    """`image` has the shape, dtype and device of A x."""
    if not image.numel() or image.is_meta:
        return Strength(0.0, False, 0.0)
    generator, norm = torch.Generator().manual_seed(0), operator.norm or 1.0
    noise = torch.randn(image.shape, generator=generator, dtype=image.dtype, device="cpu").to(image)
    # No entry is near 0, and a column has about the length of a unit vector's image.
    probe = (noise + noise.sign()) * (norm / (2 * math.sqrt(len(image) if image.ndim else 1)))
    far = 1e6 * probe
    constrained = _size(prox(far, 0.0) - far) > _NUDGE * _size(far)
    offset = _size(prox(torch.zeros_like(probe), 1e12)) / norm

    point, step, slope = prox(probe, 0.0), 1.0, 0.0
    entries = operator.adjoint(probe).numel()
    wanted, rounding = _NUDGE * _size(probe), 100 * torch.finfo(image.dtype).eps
    for _ in range(_TRIES):
        move = point - prox(point, step)
        size = _size(move)
        if size <= rounding * max(_size(point), offset * norm):
            step *= 1e2
            continue
        slope = norm * size / step / math.sqrt(entries)
        if math.isclose(size, wanted, rel_tol=1e-3):
            break
        step *= wanted / size
    return Strength(slope, constrained, offset)


def _size(u: Tensor) -> float:
    return float(vector_norm(u))
