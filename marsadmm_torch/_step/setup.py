"""Works out what is fixed for a parameter."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._geometry import Geometry, geometry_of, manifold_of
from .._geometry.moments import entry_step
from .._kernels import has_gaps, kernel_for
from .._kernels.job import Setup
from .._options import check_parameter
from .._penalties.terms import Term
from .._penalties.traits import acts_by_rows
from .._ranks.shards import cut_of, is_dtensor, local
from .._records import AVERAGE
from .._rules import ADAMW, PAPER, Rule
from .._tensors import Group, as_real_if, layout_of, working_dtype
from .layout import empty_like_state


def setup_of(param: Tensor, group: Group, rule: Rule, terms: Sequence[Term]) -> Setup:
    check_parameter(param)
    point, dtype, cut = local(param).detach(), working_dtype(param), cut_of(param)
    geometry, fused = geometry_of(param, rule.scaled), group["fused"]
    as_real = rule is ADAMW and param.is_complex() and geometry.is_plain and not terms
    is_gapped = has_gaps(geometry, point)
    needs_copy = is_gapped or dtype is not point.dtype
    x = as_real_if(as_real, empty_like_state(point, is_gapped) if needs_copy else point)
    others = terms[1:] if terms and terms[0].is_simple() else terms
    # Those terms' work is torch's, between the compiled kernel's two calls.
    fits = not others or (rule.estimator == AVERAGE and not (fused or cut or needs_copy))
    fits = fits and not any(term.is_count for term in others)
    fits = fits and (not geometry.is_generic or (rule.scaled and not terms))
    row_obstacle, row_kernel = _row_obstacle(param, geometry, rule, terms), ""
    if not row_obstacle:  # the rows vary in number, and each number would be compiled anew
        row_kernel = kernel_for(geometry, x[:2].contiguous(), cut, terms, fits, fused and None)
    along, across = (math.prod(param.shape[d] for d in own) for own in geometry.axes(param.ndim))
    return Setup(
        param=param,
        rule=rule,
        manifold=getattr(param, "manifold", None),
        layout=layout_of(point),
        geometry=geometry,
        terms=tuple(terms),
        starts_simple=len(others) < len(terms),
        pulling=tuple(term for term in others if not term.is_held(geometry, rule)),
        boxes=tuple(term for term in terms if term.is_held(geometry, rule) and not term.is_count),
        is_weighted=not all(term.is_count for term in terms),
        is_rotation=along == across > 1 and not geometry.is_generic,
        smallest_entry=geometry.smallest_entry(param.shape),
        fastest=geometry.fastest(param.shape),
        entry_step=entry_step(manifold_of(param), param.shape),
        eps=torch.finfo(dtype).eps,
        cut=cut,
        keys=(*_keys(group, geometry, rule, terms), *["master"] * (dtype is not param.dtype)),
        dense_kernel=kernel_for(geometry, x, cut, terms, fits, fused),
        row_kernel=row_kernel,
        row_obstacle=row_obstacle,
        as_real=as_real,
        has_gaps=is_gapped,
        needs_copy=needs_copy,
        may_raise=geometry.may_raise or not all(term.trusted for term in terms),
        largest_square=1e-4 * torch.finfo(dtype).max,  # the sums need room
        longest=min(geometry.longest_step(param.shape), torch.finfo(param.dtype).max / 2),
    )


def _keys(group: Group, geometry: Geometry, rule: Rule, terms: Sequence[Term]) -> list[str]:
    keys = list(rule.tensors)
    if rule.estimator != AVERAGE and group["momentum"] == 0:
        keys.remove(rule.memory)
    for term in terms:
        if not term.is_held(geometry, rule):
            keys += [term.dual_key] + [term.auxiliary_key] * (rule.estimator != AVERAGE)
        keys += [term.support_key] * term.is_count
    return keys


def _row_obstacle(
    param: Tensor, geometry: Geometry, rule: Rule, terms: Sequence[Term]
) -> str | None:
    """Why some rows cannot be stepped without the others, if so."""
    manifold, (along, across) = manifold_of(param), geometry.axes(param.ndim)
    if rule is PAPER:
        return "MARSADMM.paper moves every entry at every step"
    if is_dtensor(param) or not param.ndim:
        return "it is a DTensor" if param.ndim else "it has no rows"
    if 0 in along + across or (geometry.is_generic and manifold.ndim >= param.ndim):
        return f"its {manifold} ties the rows together"
    for term in terms:
        if not term.is_direct:
            return "an operator may act across rows"
        if not acts_by_rows(term.penalty, param.ndim):
            name = type(term.penalty).__name__
            return f"its penalty {name} may not treat each row alike and apart"
    return None
