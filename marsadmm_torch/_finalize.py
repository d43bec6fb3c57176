"""Joins x, which is on the manifold, and y, which has the exact structure."""

import geoopt
import torch
from torch import Tensor

from ._blocks import Block
from ._geometry import manifold_of
from ._geometry.generic import unscaled
from ._operators import IDENTITY
from ._penalties import at_kink, is_constraint
from ._pinned import Projection, pinned_generic, pinned_sphere, pinned_stiefel

_CONSTRAINT_ROUNDS = 20
_FARTHEST_AVERAGE = 0.5


def structured_point(block: Block) -> tuple[Tensor, int]:
    """The parameter's final value, and how many entries of y's structure it fails to keep."""
    x = block.point()
    terms = [t for t in block.terms if t.operator is IDENTITY and block.has(t.auxiliary_key)]
    average = _usable_average(block, x)
    if not terms and average is None:
        return x, 0
    target = block.load(terms[0].auxiliary_key, x) if terms else x
    pinned = torch.zeros_like(x, dtype=torch.bool)
    for term in terms:
        y = block.load(term.auxiliary_key, x)
        kinks = at_kink(term.penalty, y)
        target, pinned = torch.where(kinks, y, target), pinned | kinks
    # A y without zeros may have another structure, such as a low rank, that the average lacks.
    if average is not None and (pinned.any() or not terms):
        target = torch.where(pinned, target, average)

    project = _projection(manifold_of(block.params[0]))
    for _ in range(_CONSTRAINT_ROUNDS):
        point = allowed = project(x, target, pinned)
        for term in terms:
            allowed = term.prox(allowed, 1.0) if is_constraint(term.penalty) else allowed
        # An entry that the projection pushed over a bound is pinned to it for the next round.
        crossed = (allowed != point) & ~pinned
        if not crossed.any():
            break
        target, pinned = torch.where(crossed, allowed, target), pinned | crossed
    return point, int(((pinned & (point != target)) | (allowed != point)).sum())


def _usable_average(block: Block, x: Tensor) -> Tensor | None:
    """None also if x is far from it: the run is young, or someone has set x."""
    if not block.has("average"):
        return None
    average = block.load("average", x)
    return average if (average - x).norm() < _FARTHEST_AVERAGE * x.norm() else None


def _projection(manifold: geoopt.Manifold) -> Projection:
    base = unscaled(manifold)
    if type(base) is geoopt.Euclidean:
        return lambda x, target, pinned: target
    if type(base) in (geoopt.Sphere, geoopt.SphereExact) and base.projector is None:
        return pinned_sphere
    if isinstance(base, geoopt.Stiefel) and type(base).projx is geoopt.Stiefel.projx:
        return pinned_stiefel
    return lambda x, target, pinned: pinned_generic(manifold, x, target, pinned)
