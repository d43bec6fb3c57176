"""Gives a point its exact structure, and measures afresh how optimal that point is."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._geometry import geometry_of, manifold_of
from .._solver.lagrangian import Lagrangian, Point
from .._solver.scales import Scales
from .._structure.joining import clamps_of, joined, pinned_by
from .._structure.residuals import KKTResiduals, subgradient_residual
from .._structure.split import Split
from .._tensors import dot

_NODES = 64  # of the quadrature for a g that has no value


class Certificate(NamedTuple):
    x: Tensor
    value: float
    residuals: KKTResiduals
    multipliers: list[Tensor]


def structured(problem: Lagrangian, point: Point, dust: float, leeways: Tensor) -> Tensor:
    """With the exact structure of each term on a parameter itself.

    Behind a function, a term's zeros are met only to its gap. So entries that are under `dust`
    times the largest become 0 too. To get back onto its manifold, each parameter may move by its
    number in `leeways`.
    """
    space, parts = problem.space, []
    space.write(point.x)
    has_maps = not all(split.is_direct for split in problem.splits)
    for param, leeway in zip(space.params, leeways.tolist()):
        x, geometry = param.detach().clone(), geometry_of(param, free_metric=True)
        direct = [
            replace(split, y=image.y)
            for split, image in zip(problem.splits, point.images)
            if split.is_direct and split.param is param
        ]
        zeros = x.abs() < dust * x.abs().max() if has_maps and not geometry.is_generic else None
        if direct or (zeros is not None and zeros.any()):
            pins = pinned_by(direct, x, zeros)
            x = joined(manifold_of(param), geometry, x, pins, clamps_of(direct), leeway).point
        parts.append(x)
    return space.joined(parts)


def certified(problem: Lagrangian, x: Tensor, point: Point, scales: Scales) -> Certificate | None:
    """Of x, with the multipliers of a point beside it. None if x is outside the domain."""
    space, multipliers = problem.space, [image.pull for image in point.images]
    try:
        loss, outputs = problem.forward(x)
        images = [output.detach().clone() for output in outputs]
        force = problem.backward([loss, *outputs], [problem.seed_of(loss), *multipliers])
    except torch.linalg.LinAlgError:
        return None
    stationarity = float((space.norms(space.covector(x, force)) / scales.forces).max())
    value, subgradient, feasibility = loss.item(), 0.0, space.distance(x)
    for split, c, m, reach, pull in zip(
        problem.splits, images, multipliers, scales.reaches, scales.pulls
    ):
        # A step of this length moves c as far in its own units as m is off in its.
        length = max(float(vector_norm(m)), pull, scales.energy / reach)
        step = min(reach / length, 1 / split.rho) if not split.is_convex else reach / length
        subgradient = max(subgradient, subgradient_residual(split.prox, c, m, step) / reach)
        if split.is_constraint:
            feasibility = max(feasibility, float(vector_norm(split.prox(c, 0.0) - c)) / reach)
        value += value_of(split, c)
    if not math.isfinite(value + stationarity + subgradient):
        return None
    return Certificate(x, value, KKTResiduals(stationarity, subgradient, feasibility), multipliers)


def value_of(split: Split, c: Tensor) -> float:
    """weight * g at the nearest point of its domain. With only a prox, g is integrated from 0."""
    if split.is_set:
        return 0.0
    end = split.prox(c, 0.0) if split.is_constraint else c
    if callable(split.penalty):
        found = split.weight * float(split.penalty(end))
        return found if math.isfinite(found) or not split.is_constraint else 0.0  # by rounding
    start, total = split.prox(torch.zeros_like(c), 0.0), 0.0
    step = torch.finfo(c.dtype).eps ** 0.4 / split.rho
    for node in range(_NODES):
        u = split.prox(start + (node + 0.5) / _NODES * (end - start), 0.0)
        total += dot(u - split.prox(u, step), end - start) / (step * _NODES)
    return total
