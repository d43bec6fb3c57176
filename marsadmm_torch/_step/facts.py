"""Sums a parameter and its terms up in the few numbers that a rule needs."""

import math

from .._kernels import compiled
from .._kernels.job import Setup
from .._records import Facts
from .._tensors import State


def facts_of(setup: Setup, state: State, size: int, by_rows: bool) -> Facts:
    slope, offset, density, removed = 0.0, 0.0, 1.0, 0.0
    constrained, pulled_to_count = bool(setup.boxes), False
    has_operator = False
    for term in setup.terms:
        has_operator |= not term.is_direct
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
    geometry, first = setup.geometry, setup.terms[0] if setup.starts_simple else None
    return Facts(
        size=size or 1,
        eps=setup.eps,
        compact=geometry.compact,
        manifold_moves=geometry.is_learnt,
        smallest_entry=setup.smallest_entry,
        fastest=setup.fastest,
        entry_step=setup.entry_step,
        is_rotation=setup.is_rotation,
        gain=geometry.gain,
        scale=geometry.scale,
        l1_weight=first.penalty.weight if first and not first.is_count else 0.0,
        rho_share=first.factor(state) if first else 1.0,
        curvature=geometry.curvature() if setup.dense_kernel == compiled.NAME else 0.0,
        slope=slope,
        has_operator=has_operator,
        constrained=constrained,
        offset=offset,
        density=density,
        removed=removed,
        pulled_to_count=pulled_to_count,
        by_rows=by_rows,
        visited=size / (setup.param.numel() or 1) if by_rows else 1.0,
    )
