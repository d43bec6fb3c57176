"""Makes a job of each parameter that has a gradient."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels import compiled, copies
from .._kernels.job import Job, Setup
from .._options import describe
from .._ranks.shards import is_dtensor, local, local_gradient
from .._records import Coefficients, Measures
from .._rules import PAPER
from .._rules.reach import has_review
from .._tensors import STEPS, State, as_real_if, held, layout_of, working_point
from . import layout
from .facts import facts_of
from .plan import GroupPlan, Plan, Ready, Slot
from .setup import setup_of
from .view import is_new

_NORM_PERIOD = 8  # steps, once a run is under way


class Waiting(NamedTuple):
    """A parameter that has to be prepared, and the place that its job is to have."""

    group: GroupPlan
    slot: Slot
    gradient: Tensor
    jobs: list[Job]
    place: int


def gather(
    plan: Plan, states: Mapping[Tensor, State], has_earlier: bool
) -> tuple[list[list[Job]], compiled.Batch | None, list[Waiting]]:
    """Each group's jobs that the C++ takes as they are; a batch of those; and the others."""
    by_group, as_they_are, waiting = [], [], []
    for group in plan.groups:
        jobs: Any = []
        options, is_automatic = group.options, group.rule.automatic
        for slot in group.slots:
            param = slot.param
            if (gradient := param.grad) is None:
                if not (options.penalty_only and param.requires_grad):
                    continue
                gradient = torch.zeros_like(param)
            state: Any = states.get(param)
            if (
                (ready := slot.ready)
                and id(state) == ready.state_id
                and len(state) == ready.state_length
                and getattr(param, "manifold", None) is ready.setup.manifold
                and not has_earlier
            ):
                # In the order of its fields: keywords would add a twentieth to a small step.
                job = Job(
                    ready.setup,
                    options,
                    ready.facts,
                    compiled.NAME,
                    slot.measures,
                    slot.coefficients,
                    state,
                    state,
                    param,
                    param,
                    gradient,
                    is_automatic and has_review(state["points"]),
                    ready.form,
                )
                as_they_are.append(job)
                jobs.append(job)
            else:
                waiting.append(Waiting(group, slot, gradient, jobs, len(jobs)))
                jobs.append(None)  # all ranks must have one order, whichever jobs are ready
        by_group.append(jobs)
    if not as_they_are or (batch := compiled.as_they_are(as_they_are)) is not None:
        return by_group, batch if as_they_are else None, waiting
    for group in plan.groups:  # some tensor has been replaced by one of another kind
        group.forget_readiness()
    return gather(plan, states, has_earlier)


def prepare(
    plan: Plan,
    waiting: list[Waiting],
    states: Mapping[Tensor, State],
    earlier: Mapping[Tensor, Tensor],
) -> list[Job]:
    """Returns their jobs, and puts each in its place."""
    for group, slot, gradient, jobs, place in waiting:
        slot.ready, live = None, states.get(slot.param)
        try:
            job = jobs[place] = _job_of(group, slot, live, gradient, earlier)
        except (ValueError, RuntimeError) as error:
            if type(error) not in (ValueError, RuntimeError):
                raise
            raise type(error)(f"{describe(plan.option_groups(), slot.param)}: {error}") from error
        slot.kernel = job.kernel
        if job.state is live and _needs_no_preparing(job):
            slot.ready = Ready(id(live), len(live), job.setup, job.facts, compiled.form_for(job))
    return [own.jobs[own.place] for own in waiting]


def idle_job(group: GroupPlan, slot: Slot, live: State | None) -> Job:
    """For a parameter that does not move. One that has no state gets none."""
    setup, point = set_up(group, slot)
    state, tensors = ({}, {}) if is_new(live or {}) else _state_of(group, slot, live)
    return Job(
        setup=setup,
        options=group.options,
        facts=None,  # type: ignore[arg-type]  # no rule or kernel will see it
        kernel="",
        measures=Measures(),
        coefficients=Coefficients(),
        state=state,
        tensors=tensors,
        point=point,
        x=point,
        gradient=point,
    )


def set_up(group: GroupPlan, slot: Slot) -> tuple[Setup, Tensor]:
    """Also returns this rank's part of the parameter, as it is stepped."""
    param, setup = slot.param, slot.setup
    if param.is_neg():  # no kernel can write through a pending negation
        param.data = param.data.resolve_neg()
    point, manifold = local(param).detach(), getattr(param, "manifold", None)
    if setup is None or setup.layout != layout_of(point) or setup.manifold is not manifold:
        options = group.options.group
        setup = setup_of(param, options, group.rule, group.terms.terms(options, param))
        slot.setup, slot.state_layout, slot.measures = setup, None, Measures()
    return setup, as_real_if(setup.as_real, point)


def _state_of(group: GroupPlan, slot: Slot, live: State | None) -> tuple[State, dict[str, Tensor]]:
    """The live state if it fits, or else one to take its place. And this rank's tensors of it."""
    setup: Any = slot.setup
    state = live or {}
    if not (state.get(STEPS) and layout.of_state(setup, state) == slot.state_layout):
        state = layout.completed(setup, group.options, state, group.patterns.get(slot.param))
        slot.state_layout = layout.of_state(setup, state)
    return state, {key: as_real_if(setup.as_real, local(state[key])) for key in setup.keys}


def _job_of(
    group: GroupPlan,
    slot: Slot,
    live: State | None,
    whole: Tensor,
    earlier: Mapping[Tensor, Tensor],
) -> Job:
    (setup, point), param = set_up(group, slot), slot.param
    state, tensors = _state_of(group, slot, live)
    setup.geometry.check(point)
    if found := _new_norms(setup, state, point):
        state = state | found
        tensors |= {key: found[key] for key in found.keys() & tensors.keys()}
    gradient, rows = local_gradient(param, whole).detach(), None
    if (by_rows := gradient.layout is not torch.strided) and setup.row_obstacle:
        raise RuntimeError(
            f"it has a sparse gradient, but {setup.row_obstacle}; "
            "for nn.Embedding, set sparse=False"
        )
    if gradient.shape != local(param).shape:
        raise ValueError(f"its gradient has shape {tuple(gradient.shape)}")
    if by_rows:
        rows, gradient = _touched(gradient)
        tensors.pop("average", None)  # `rows.py` keeps theirs
    gradient = as_real_if(setup.as_real, gradient)
    job = Job(
        setup=setup,
        options=group.options,
        facts=facts_of(
            setup, state, (setup.cut.shape if setup.cut else gradient.shape).numel(), by_rows
        ),
        kernel=setup.row_kernel if by_rows else setup.dense_kernel,
        measures=slot.measures,
        coefficients=slot.coefficients,
        state=state,
        tensors=tensors,
        point=point,
        x=point,
        gradient=gradient,
        reviews=group.rule.automatic and has_review(state[STEPS if by_rows else "points"]),
        rows=rows,
    )
    if by_rows:
        copies.copy_points([job])
        copies.copy_state(job, read_only=() if group.has_count else ("start",))
    elif earlier and (previous := held(state, "previous")) is not None:
        job.previous = local(previous)
        job.earlier = local_gradient(param, earlier.get(param, whole)).to(local(previous))
    return job


def _new_norms(setup: Setup, state: State, point: Tensor) -> State:
    """The norm of a map that is not linear follows x, which moves fastest at the start."""
    steps, found = state[STEPS], State()
    for term in setup.terms if steps <= _NORM_PERIOD**2 or not steps % _NORM_PERIOD else ():
        if not term.operator.is_linear:
            norm = found[term.norm_key] = term.operator.norm_at(working_point(point, None))
            if term.is_constraint() and norm > (before := term.norm(state)):
                # What the multiplier has built up must not pull harder for that.
                found[term.dual_key] = state[term.dual_key] * (before / norm)
    return found


def _needs_no_preparing(job: Job) -> bool:
    """Whether the C++ can take the parameter, its gradient and its state as they are."""
    setup, state = job.setup, job.state
    if job.kernel != compiled.NAME or setup.rule is PAPER:  # whose dual step follows the move
        return False
    if setup.needs_copy or setup.as_real or job.facts.by_rows or is_dtensor(setup.param):
        return False
    if setup.geometry.is_generic:  # its curvature may change
        return False
    is_linear = all(term.operator.is_linear for term in setup.pulling)
    is_settled = state[STEPS] and not (state["has_previous"] or state["by_rows"])
    is_settled = is_settled and not state["has_fingerprint"]
    return is_linear and is_settled and job.gradient.stride() == job.x.stride()


def _touched(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows that have a gradient, and theirs, with repeats added up."""
    gradient = (gradient if gradient.is_sparse else gradient.to_sparse_coo()).coalesce()
    indices, values = gradient.indices(), gradient.values()
    if indices.shape[0] == 1:
        return indices[0], values
    rows, position = torch.unique_consecutive(indices[0], return_inverse=True)
    dense = values.new_zeros(len(rows), *gradient.shape[1:])
    return rows, dense.index_put_((position, *indices[1:]), values)
