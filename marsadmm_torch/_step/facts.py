"""Sums a parameter and its terms up in the few numbers that a rule needs."""

import math

import torch

from .._kernels import compiled
from .._kernels.job import Setup
from .._records import Facts
from .._tensors import State, working_dtype


def facts_of(setup: Setup, state: State, size: int, by_rows: bool) -> Facts:
    slope, offset, density, removed = 0.0, 0.0, 1.0, 0.0
    constrained, pulled_to_count = bool(setup.boxes), False
    for term in setup.terms:
        if pulls := term.dual_key in setup.keys:
            strength = term.strength(state)
            slope, offset = math.hypot(slope, strength.slope), offset + strength.offset
            constrained |= strength.constrained
        if term.is_count and term.is_direct:
            kept, had = state[term.density_key], state[term.head_start_key]
            if not (term.is_fixed or term.penalty.shared):  # then it is a part of the zeros
                had *= 1 - kept
            density, removed = min(density, kept), max(removed, 1 - kept - had)
            pulled_to_count |= pulls
    geometry, shape = setup.geometry, setup.param.shape
    along, across = (math.prod(shape[d] for d in own) for own in geometry.axes(len(shape)))
    return Facts(
        size=size or 1,
        eps=torch.finfo(working_dtype(setup.param)).eps,
        compact=geometry.compact,
        smallest_entry=geometry.smallest_entry(shape),
        is_rotation=along == across > 1 and not geometry.is_generic,
        gain=geometry.gain,
        scale=geometry.scale,
        l1_weight=(setup.terms[0].l1_weight() or 0.0) if setup.terms else 0.0,
        rho_share=setup.terms[0].factor(state) if setup.terms else 1.0,
        curvature=geometry.curvature() if setup.dense_kernel == compiled.NAME else 0.0,
        slope=slope,
        has_operator=not all(term.is_direct for term in setup.terms),
        constrained=constrained,
        offset=offset,
        density=density,
        removed=removed,
        pulled_to_count=pulled_to_count,
        by_rows=by_rows,
    )
