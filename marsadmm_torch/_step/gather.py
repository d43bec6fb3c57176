"""Turns parameters and their state into jobs, and finished jobs back into both."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._control.common import Options
from .._control.defaults import judges_average, look_is_due
from .._kernels.job import Job, Stored
from .._plumbing.options import describe
from .._ranks.shards import laid_out_as, local, local_gradient
from .._records import Facts, Measures
from .._tensors import Group, State
from . import halves, rows
from .plan import GroupPlans, Plan
from .view import held


@dataclass(slots=True, eq=False)
class Entry:
    """One parameter's part in one step. Nothing in it is changed before the kernels run."""

    plan: Plan
    options: Options
    state: State  # the optimizer's own dict, or one that is to replace its contents
    stored: Stored  # all of the state's tensors
    job: Job
    rows: Tensor | None  # those that a sparse gradient has, and that the job has copies of

    def facts(self, measures: Measures) -> Facts:
        job, by_rows = self.job, self.rows is not None
        facts = Facts(
            size=(job.kind.cut.shape if job.kind.cut else job.x.shape).numel() or 1,
            compact=job.kind.geometry.compact,
            gain=measures.gain or job.kind.geometry.gain,
            by_rows=by_rows,
        )
        for term, split in zip(job.kind.terms, job.stored.splits):
            if split.dual is not None:
                strength = term.strength()
                facts.slope = math.hypot(facts.slope, strength.slope)
                facts.constrained |= strength.constrained
                facts.offset += strength.offset
            if term.is_count and term.is_direct:
                facts.kept = min(facts.kept, self.state[term.kept_key])
                facts.pulled_to_count |= split.dual is not None
        return facts


def gather(
    groups: list[Group],
    plans: Sequence[GroupPlans],
    states: Mapping[Tensor, State],
    earlier: Mapping[Tensor, Tensor],
) -> list[Entry]:
    """An entry for each parameter that has a gradient."""
    entries = []
    for group, own in zip(groups, plans):
        options = Options.of(group)
        for param in own.params:
            if param.grad is None:
                continue
            try:
                entries.append(_entry(param, own, options, states.get(param), earlier))
            except (ValueError, RuntimeError) as error:
                if type(error) not in (ValueError, RuntimeError):
                    raise
                raise type(error)(f"{describe(groups, param)}: {error}") from error
    if rounded := [entry for entry in entries if "master" in entry.state and entry.rows is None]:
        masters = [local(entry.state["master"]) for entry in rounded]
        for entry, x in zip(rounded, halves.working_points([e.job.x for e in rounded], masters)):
            entry.job.x = x
    return entries


def _entry(
    param: Tensor,
    plans: GroupPlans,
    options: Options,
    live: State | None,
    earlier: Mapping[Tensor, Tensor],
) -> Entry:
    if param.is_neg():  # no kernel can write through a pending negation
        param.data = param.data.resolve_neg()
    x = local(param.detach())
    plan = plans.plan(options.group, param, x)
    gradient: Any = local_gradient(param, param.grad) if plan.is_dtensor else param.grad
    if gradient.layout is not torch.strided and plan.obstacle:
        raise RuntimeError(
            f"it has a sparse gradient, but {plan.obstacle}; for nn.Embedding, set sparse=False"
        )
    if gradient.shape != x.shape:
        raise ValueError(f"its gradient has shape {tuple(gradient.shape)}")
    layout, automatic = plan.layout, plan.rule.automatic
    state, stored = layout.ready(live)
    job = Job(
        kind=plan.kind,
        x=layout.as_stepped(x),
        gradient=gradient,
        stored=stored,
        sign=options.sign,
        weight_decay=options.weight_decay,
        rho=state["rho"],
        penalty_weight=options.penalty_weight,
        looks=automatic and look_is_due(state["points"]),
        to_average=automatic and judges_average(state["points"]),
    )
    touched = None
    if gradient.layout is not torch.strided:
        touched, gradient = rows.touched(gradient)
        job = rows.job_for(
            replace(job, kind=plan.row_kind, looks=automatic, to_average=False), touched, state
        )
    elif layout.copies:
        job.x = job.x.contiguous()
    if touched is None and earlier and (previous := held(state, "previous")) is not None:
        job.previous = local(previous)
        job.earlier = local_gradient(param, earlier.get(param, param.grad)).to(job.previous)
    job.gradient = layout.as_stepped(gradient)
    return Entry(plan=plan, options=options, state=state, stored=stored, job=job, rows=touched)


def write_points(entries: Sequence[Entry]) -> None:
    """For the jobs that worked on copies."""
    for entry in entries:
        if entry.rows is not None:
            point = entry.plan.layout.as_stepped(entry.plan.param.detach())
            rows.put_back(entry.job, entry.rows, point, entry.stored, entry.state)
        elif entry.plan.layout.copies:
            entry.plan.layout.as_stepped(local(entry.plan.param.detach())).copy_(entry.job.x)
    if rounded := [entry for entry in entries if "master" in entry.state and entry.rows is None]:
        points = [entry.job.x for entry in rounded]
        torch._foreach_copy_([local(entry.plan.param.detach()) for entry in rounded], points)
        torch._foreach_copy_([local(entry.state["master"]) for entry in rounded], points)
    if sharded := [entry.plan.param for entry in entries if entry.plan.is_dtensor]:
        torch.autograd.graph.increment_version(sharded)


def write_state(
    entry: Entry, progress: Any, previous: Tensor | None, states: dict[Tensor, State]
) -> None:
    param, state = entry.plan.param, entry.state
    state.update(vars(progress))
    state["by_rows"] = entry.rows is not None
    state["previous"] = previous is not None and laid_out_as(param, previous)
    if (live := states[param]) is not state:
        live.clear()
        live.update(state)
        entry.plan.layout.remember(state, entry.stored)
