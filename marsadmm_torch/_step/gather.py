"""Gives each job that has a gradient its tensors for this step."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._geometry import geometry_of, manifold_of
from .._kernels import Batch, compiled, copies, has_gaps, kernel_for
from .._kernels.job import Job
from .._options import check_parameter, describe
from .._penalties.traits import acts_by_rows
from .._ranks.shards import cut_of, is_dtensor, local, local_gradient
from .._rules import ADAMW, PAPER
from .._rules.defaults import EARLY_REVIEWS, REVIEW_PERIOD
from .._tensors import STEPS, State, working_dtype
from . import layout
from .plan import GroupPlan, Plan
from .view import held, is_new


def gather(
    plan: Plan, states: Mapping[Tensor, State], has_earlier: bool
) -> tuple[Batch | None, list[tuple[Job, GroupPlan]]]:
    """Fills each group's `active`. Returns a batch of the direct jobs, and those to `prepare`."""
    direct, others = [], []
    for group in plan.groups:
        for job in group.jobs:
            param = job.param
            if (gradient := param.grad) is None:
                continue
            group.active.append(job)
            state: Any = states.get(param)
            if (
                id(state) == job.direct_state
                and len(state) == len(job.state_keys)
                and getattr(param, "manifold", None) is job.manifold
                and not has_earlier
            ):
                job.state = job.tensors = state
                job.point = job.x = param
                job.gradient = gradient
                direct.append(job)
                if job.rule.automatic:
                    _plan_review(job)
            else:
                others.append((job, group))
    batch = compiled.as_they_are(direct) if direct else None
    if direct and batch is None:  # some tensor has been replaced by one of another kind
        return None, [(job, group) for group in plan.groups for job in group.active]
    return batch, others


def prepare(
    plan: Plan,
    others: list[tuple[Job, GroupPlan]],
    states: Mapping[Tensor, State],
    earlier: Mapping[Tensor, Tensor],
) -> list[Job]:
    for job, group in others:
        job.direct_state = 0
        try:
            _prepare(job, group, states.get(job.param), earlier)
        except (ValueError, RuntimeError) as error:
            if type(error) not in (ValueError, RuntimeError):
                raise
            raise type(error)(f"{describe(plan.option_groups(), job.param)}: {error}") from error
    return [job for job, _ in others]


def _plan_review(job: Job) -> None:
    points = job.state["points"]
    job.to_average = late = points >= EARLY_REVIEWS and not job.by_rows
    job.reviews = not points % REVIEW_PERIOD if late else points > 0 or job.by_rows


def attach(job: Job, group: GroupPlan, live: State | None, create: bool = True) -> None:
    """Gives the job its point and state. Without `create`, one that has no state gets none."""
    param = job.param
    if param.is_neg():  # no kernel can write through a pending negation
        param.data = param.data.resolve_neg()
    point, manifold = local(param).detach(), getattr(param, "manifold", None)
    if job.layout != layout.of(point) or job.manifold is not manifold:
        _fit(job, group, point)
        job.layout, job.manifold = layout.of(point), manifold
    job.point = job.x = _as_stepped(job, point)
    if not create and is_new(live or {}):
        job.state, job.tensors = {}, {}
        return
    job.state, tensors = layout.in_order(job, live, group.patterns.get(param))
    job.tensors = {k: _as_stepped(job, t) for k, t in tensors.items()} if job.as_real else tensors


def _as_stepped(job: Job, tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if job.as_real else tensor


def _fit(job: Job, group: GroupPlan, point: Tensor) -> None:
    param, dtype = job.param, working_dtype(job.param)
    check_parameter(param)
    geometry = job.geometry = geometry_of(param, job.rule.scaled)
    job.terms = tuple(group.terms.terms(job.options.group, param))
    job.cut, job.keys, job.state_layout = cut_of(param), layout.keys_of(job), None
    job.compact, job.gain = geometry.compact, geometry.gain
    job.smallest_entry = geometry.smallest_entry(param.shape)
    along, across = (math.prod(param.shape[d] for d in own) for own in geometry.axes(param.ndim))
    job.is_rotation = along == across > 1 and not geometry.is_generic
    job.as_real = job.rule is ADAMW and param.is_complex() and geometry.is_plain and not job.terms
    job.has_gaps = has_gaps(geometry, point)
    job.needs_copy = job.has_gaps or dtype is not point.dtype
    x = _as_stepped(job, layout.like(job, point) if job.needs_copy else point)
    fused = job.options.group["fused"]
    job.dense_kernel = kernel_for(job, x, fused)
    job.row_obstacle = _row_obstacle(job)
    if not job.row_obstacle:  # the rows vary in number, and each number would be compiled anew
        job.row_kernel = kernel_for(job, x[:2].contiguous(), fused and None)
    job.eps = torch.finfo(dtype).eps
    job.largest_square = 1e-4 * torch.finfo(dtype).max  # the sums need room
    longest = min(geometry.longest_step(param.shape), torch.finfo(param.dtype).max / 2)
    is_ours = not geometry.is_generic and all(term.trusted for term in job.terms)
    job.longest, job.is_foreign = longest, not is_ours


def _prepare(
    job: Job, group: GroupPlan, live: State | None, earlier: Mapping[Tensor, Tensor]
) -> None:
    attach(job, group, live)
    param, state = job.param, job.state
    gradient: Any = local_gradient(param, param.grad).detach()
    job.by_rows = gradient.layout is not torch.strided
    if job.by_rows and job.row_obstacle:
        raise RuntimeError(
            f"it has a sparse gradient, but {job.row_obstacle}; for nn.Embedding, set sparse=False"
        )
    if gradient.shape != local(param).shape:
        raise ValueError(f"its gradient has shape {tuple(gradient.shape)}")
    if job.by_rows:
        job.rows, gradient = _touched(gradient)
        job.tensors.pop("average", None)  # rows come and go, so they have none
        copies.copy_points([job])
        copies.copy_state(job)
        if job.originals and not group.has_count:
            job.originals.pop("start", None)  # it is only read
    elif earlier and (previous := held(state, "previous")) is not None:
        job.previous = local(previous)
        job.earlier = local_gradient(param, earlier.get(param, param.grad)).to(job.previous)
    job.gradient = _as_stepped(job, gradient)
    job.kernel = job.row_kernel if job.by_rows else job.dense_kernel
    job.size = (job.cut.shape if job.cut else job.x.shape).numel() or 1
    _weigh_penalties(job)
    if job.rule.automatic:
        _plan_review(job)

    as_is = not (job.needs_copy or job.as_real or job.by_rows or is_dtensor(param))
    as_is = as_is and job.rule is not PAPER  # whose dual step comes after the move
    settled = job.state is live and state["previous"] is False and not state["by_rows"]
    fits = as_is and settled and gradient.stride() == job.x.stride() and state[STEPS]
    job.direct_state = id(state) if fits and job.kernel == compiled.NAME else 0


def _weigh_penalties(job: Job) -> None:
    job.slope, job.offset, job.density, job.removed = 0.0, 0.0, 1.0, 0.0
    job.constrained = job.pulled_to_count = False
    for term in job.terms:
        job.l1_weight, pulls = term.l1_weight() or 0.0, term.dual_key in job.keys
        if pulls:
            strength = term.strength(job.state)
            job.slope = math.hypot(job.slope, strength.slope)
            job.constrained |= strength.constrained
            job.offset += strength.offset
        if term.is_count and term.is_direct:
            density, had = job.state[term.density_key], job.state[term.head_start_key]
            if not (term.is_fixed or term.penalty.shared):  # then it is a part of the zeros
                had *= 1 - density
            job.density, job.removed = (
                min(job.density, density),
                max(job.removed, 1 - density - had),
            )
            job.pulled_to_count |= pulls


def _row_obstacle(job: Job) -> str | None:
    """Why some rows cannot be stepped without the others, if so."""
    param, manifold = job.param, manifold_of(job.param)
    along, across = job.geometry.axes(param.ndim)
    if job.rule is PAPER:
        return "MARSADMM.paper moves every entry at every step"
    if is_dtensor(param) or not param.ndim:
        return "it is a DTensor" if param.ndim else "it has no rows"
    if 0 in along + across or (job.geometry.is_generic and manifold.ndim >= param.ndim):
        return f"its {manifold} ties the rows together"
    for term in job.terms:
        if not term.is_direct:
            return "an operator may act across rows"
        if not acts_by_rows(term.penalty, param.ndim):
            name = type(term.penalty).__name__
            return f"its penalty {name} may not treat each row alike and apart"
    return None


def _touched(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows that have a gradient, and theirs, with repeats added up."""
    gradient = (gradient if gradient.is_sparse else gradient.to_sparse_coo()).coalesce()
    indices, values = gradient.indices(), gradient.values()
    if indices.shape[0] == 1:
        return indices[0], values
    rows, position = torch.unique_consecutive(indices[0], return_inverse=True)
    dense = values.new_zeros(len(rows), *gradient.shape[1:])
    return rows, dense.index_put_((position, *indices[1:]), values)
