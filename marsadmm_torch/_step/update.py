"""One step of all groups. Nothing changes until every check has passed."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import call
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from .._kernels import Batch, batches_of, copies, measure, tensor
from .._kernels.job import Job
from .._kernels.measure import Reading
from .._ranks.shards import laid_out_as, local
from .._rules import PAPER, correction, paper
from .._runtime.precision import exact_maths
from .._runtime.signals import uninterrupted
from .._tensors import States, read, working_point
from . import checks, supports
from .gather import gather, prepare
from .plan import GroupPlan, Plan

Write = Callable[[], object]


class Earlier(NamedTuple):
    """What a closure's evaluation at the previous point found."""

    gradients: Mapping[Tensor, Tensor] = {}
    accumulated: Sequence[Tensor] = ()  # see Measures.accumulated
    remember: bool = False  # keep this point for the next closure


NO_CLOSURE = Earlier()


class _Writes:
    """What a step will do besides moving, once it is sure to be taken."""

    __slots__ = ("after", "before", "numbers", "on_trial", "targets")

    def __init__(self) -> None:
        self.before: list[Write] = []
        self.after: list[Write] = []
        self.targets: list[dict[str, Any]] = []  # states and groups
        self.numbers: list[dict[str, Any]] = []  # that each of those is to have
        self.on_trial: dict[Job, bool] = {}  # moved on copies first, and whether with care


def take_step(plan: Plan, states: States, earlier: Earlier = NO_CLOSURE) -> bool:
    """False if the step was skipped."""
    try:
        direct, others = gather(plan, states, bool(earlier.gradients))
        batches = [direct] if direct else []
        if not (others or earlier.remember):
            return _step(plan, states, earlier, batches, is_direct=True)
        with exact_maths():
            batches += batches_of(prepare(plan, others, states, earlier.gradients))
            return _step(plan, states, earlier, batches, is_direct=False)
    finally:
        for group in plan.groups:
            for job in group.jobs if group.has_count else group.active:
                job.release()
            group.active.clear()


def _step(
    plan: Plan, states: States, earlier: Earlier, batches: list[Batch], is_direct: bool
) -> bool:
    peers, jobs = plan.peers, [job for group in plan.groups for job in group.active]
    flags = earlier.accumulated if jobs else ()
    measure(batches, [Reading(jobs[0], "accumulated", flag) for flag in flags] if flags else ())
    if peers.team:
        peers.join_measures(jobs)
    if spoilt := _check_and_pool(plan, jobs):
        return checks.refuse(plan.option_groups(), spoilt[0])

    todo = _Writes()
    for group in plan.groups:
        _decide(group, jobs, todo)
        if group.has_count and jobs:
            todo.before += supports.choose(group, states, peers)
    if todo.on_trial:
        if spoilt := _try_out(plan, todo.on_trial):
            return checks.refuse(plan.option_groups(), spoilt[0])
        batches = batches_of([job for job in jobs if job not in todo.on_trial])
    if todo.on_trial or not is_direct:
        todo.after += _finishing(plan, states, jobs, batches, todo, earlier.remember)

    record: Write = partial(deque, map(dict.update, todo.targets, todo.numbers), 0)
    writes: Any = [*todo.before, *[batch.move for batch in batches], record, *todo.after]
    increment_version([job.param for job in jobs])
    if todo.before or todo.after:
        with uninterrupted(), exact_maths():
            deque(map(call, writes), 0)
    else:  # these are all C functions, between which Python runs no signal handler
        deque(map(call, writes), 0)
    if peers.team:
        peers.keep_together(jobs)
    for group in plan.groups:
        group.note_step()
    plan.advice.watch_clipping(jobs)
    return True


def _check_and_pool(plan: Plan, jobs: list[Job]) -> Sequence[Job | None]:
    """Returns the jobs whose measures are not finite. None stands for another rank's.

    Whether travelling pays is one question for all parameters that set out together.
    """
    onward: dict[int, float] = {}
    spoilt: list[Job | None] = []
    for job in jobs:
        m = job.measures
        if not m.gradient + m.point + m.correction + m.memory + m.violation < job.largest_square:
            spoilt.append(job)
        if job.reviews:
            points = job.state["points"]
            onward[points] = onward.get(points, 0.0) + m.onward
    if plan.peers.zero:
        onward, anywhere = plan.peers.across_zero(onward, bool(spoilt))
        spoilt += [None] * anywhere
    for job in jobs if onward else ():
        if job.reviews:
            job.pooled_onward = onward[job.state["points"]]
    return spoilt


def _decide(group: GroupPlan, jobs: list[Job], todo: _Writes) -> None:
    options, rule, active, total = group.options, group.rule, group.active, 0.0
    for job in active:
        m, c = job.measures, job.coefficients
        job.gain = m.gain or job.gain
        new = rule.decide(options, job, job.state, m, c)
        todo.targets.append(job.state)
        todo.numbers.append(new)
        total += c.step_size
        starts = rule.automatic and new["points"] == 1
        if (risky := checks.is_risky(job)) or job.is_foreign:
            todo.on_trial[job] = risky or not all(term.trusted for term in job.terms)
            with exact_maths():
                if job.rows is None:  # rows are copies already
                    copies.copy_points([job])
                    copies.copy_state(job)
                if starts:
                    _start_here(job)
        elif starts:
            todo.before.append(partial(_start_here, job))
    if not active and (rule is PAPER or group.is_frozen()):  # RiemannianSGD counts idle steps
        return
    running: dict[str, Any] = {"step": options.step}
    if active:
        running["step_size"], running["trust"] = total / len(active), 0.0
        running["peak_lr"] = max(options.group["peak_lr"], options.lr)
    twice = [job.measures for job in active if job.earlier is not None]
    if twice and correction.applies(options.group) and not jobs[0].measures.accumulated:
        change, gradient = sum(m.correction for m in twice), sum(m.gradient for m in twice)
        running["trust"] = correction.trust_in(options.step, change, gradient)
    todo.targets.append(options.group)
    todo.numbers.append(running)


def _start_here(job: Job) -> None:
    job.tensors["start"].copy_(copies.value_of(job))


def _try_out(plan: Plan, on_trial: dict[Job, bool]) -> list[Job]:
    """A step that might go wrong, or raise, is taken on copies. Returns the jobs that it spoils."""
    with exact_maths():
        for job, careful in on_trial.items():
            tensor.move_alone(job, careful)
        jobs = [job for job, careful in on_trial.items() if careful]
        flags = read([~job.x.to(job.point.dtype).isfinite().all() for job in jobs])
    if plan.peers.team and flags:
        flags = plan.peers.team.summed(flags)
    spoilt = [job for job, flag in zip(jobs, flags) if flag]
    for job in () if spoilt else jobs:
        checks.warn_if_off_manifold(plan.option_groups(), job)
    return spoilt


def _finishing(
    plan: Plan, states: States, jobs: list[Job], batches: list[Batch], todo: _Writes, remember: bool
) -> list[Write]:
    """What is left after the move, for jobs that are not direct."""
    previous: dict[Job, Any] = {}
    for job in jobs:
        if remember and not job.by_rows:
            point = working_point(local(job.param), local(job.state.get("master")))
            previous[job], job.direct_state = laid_out_as(job.param, point.clone()), 0

    def finish() -> None:
        if [group for group in plan.groups if group.rule is PAPER and _set_dual_step(group)]:
            for batch in (*batches, tensor.Batch([[job] for job in todo.on_trial])):
                batch.ascend()
        copies.write_back([job for job in jobs if job.originals is not None])
        for job in jobs:
            job.state["previous"], job.state["by_rows"] = previous.get(job, False), job.by_rows
            if (live := states[job.param]) is not job.state:
                live.clear()
                live.update(job.state)

    return [finish]


def _set_dual_step(group: GroupPlan) -> bool:
    """The paper's depends on the whole group's gap. False if the group has none to take."""
    jobs, options = [job for job in group.active if job.terms], group.options.group
    if not jobs:
        return False
    if options["first_gap"] is None:  # |A x_1 - y_1|, with y_1 = 0
        options["first_gap"] = math.sqrt(sum(job.measures.image for job in jobs))
    gap = sum(job.gap for job in jobs if not isinstance(job.gap, Tensor))
    if gaps := [job.gap for job in jobs if isinstance(job.gap, Tensor)]:
        gap += torch.stack([own.to(gaps[0].device) for own in gaps]).sum()
    beta: Any = paper.dual_step(options, group.options.step, gap)
    for job in jobs:
        job.coefficients.beta = job.state["beta"] = beta
    return True
