"""One step of all groups. Nothing changes until every check has passed."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from .._geometry import manifold_of
from .._kernels import Batch, batches_of, compiled, copies, measure, tensor
from .._kernels.job import Job
from .._kernels.measure import Reading
from .._ranks.shards import laid_out_as, local
from .._rules import MOMENTUM, PAPER, correction, paper
from .._runtime.precision import exact_maths
from .._runtime.restoring import restored
from .._runtime.signals import uninterrupted
from .._tensors import States, hold, read, working_point
from . import checks, supports
from .gather import gather, prepare
from .layout import within_bounds
from .plan import GroupPlan, Plan
from .rows import average_rows

Write = Callable[[], object]

_ALIGNED_EVERY = 100  # steps: rounding alone moves the ranks little, if they share their decisions


class Earlier(NamedTuple):
    """What a closure's evaluation at the previous point found."""

    gradients: Mapping[Tensor, Tensor] = {}
    accumulated: Sequence[Tensor] = ()  # see Measures.accumulated
    remember: bool = False  # keep this point for the next closure


NO_CLOSURE = Earlier()


class _Writes:
    """What a step will do besides moving, once it is sure to be taken."""

    __slots__ = ("after", "before", "in_turn", "numbers", "on_trial", "targets")

    def __init__(self) -> None:
        self.before: list[Write] = []
        self.after: list[Write] = []
        self.targets: list[dict[str, Any]] = []  # states and groups
        self.numbers: list[dict[str, Any]] = []  # that each of those is to have
        self.on_trial: dict[Job, bool] = {}  # moved on copies first, and whether with care
        self.in_turn: set[Tensor] = set()  # see `_stepped_in_turn`


def take_step(plan: Plan, states: States, earlier: Earlier = NO_CLOSURE) -> bool:
    """False if the step was skipped."""
    by_group, ready, waiting = gather(plan, states, bool(earlier.gradients))
    batches: list[Batch] = [ready] if ready else []
    is_ready = not (waiting or earlier.remember)
    if is_ready and not (ready and ready.pulled):  # none of torch's operators will run
        return _step(plan, states, earlier, by_group, batches, is_ready)
    with exact_maths():
        if waiting:
            batches += batches_of(prepare(plan, waiting, states, earlier.gradients))
        return _step(plan, states, earlier, by_group, batches, is_ready)


def _step(
    plan: Plan,
    states: States,
    earlier: Earlier,
    by_group: list[list[Job]],
    batches: list[Batch],
    is_ready: bool,
) -> bool:
    peers, jobs = plan.peers, [job for own in by_group for job in own]
    flags = earlier.accumulated if jobs else ()
    measure(batches, [Reading(jobs[0], "accumulated", flag) for flag in flags] if flags else ())
    if peers.team and jobs:
        peers.team.join([job.measures for job in jobs], [job.setup.cut for job in jobs])
    if spoilt := _not_finite(plan, jobs):
        return checks.refuse(plan.option_groups(), spoilt[0])

    todo = _Writes()
    if not is_ready:
        todo.in_turn = _stepped_in_turn(jobs)
    for group, own in zip(plan.groups, by_group):
        _decide(group, own, todo, is_whole=not (jobs and jobs[0].measures.accumulated))
        if group.has_count and jobs:
            todo.before += supports.choose(group, own, states, peers)
    if todo.on_trial:
        if spoilt := _try_out(plan, todo):
            return checks.refuse(plan.option_groups(), spoilt[0])
        batches = batches_of([job for job in jobs if job not in todo.on_trial])
    for batch in batches:
        if spoilt := batch.pull():
            return checks.refuse(plan.option_groups(), spoilt[0])
    if todo.on_trial or not is_ready:
        todo.after += _finishing(plan, states, by_group, batches, todo, earlier.remember)

    record: Write = partial(deque, map(dict.update, todo.targets, todo.numbers), 0)
    writes: Any = [*todo.before, *[batch.move for batch in batches], record, *todo.after]
    increment_version([job.setup.param for job in jobs])
    if todo.before or todo.after:
        with uninterrupted(), exact_maths():
            deque(map(call, writes), 0)
    else:  # these are all C functions, between which Python runs no signal handler
        deque(map(call, writes), 0)
    if peers.team:
        peers.align(_due_for_aligning(jobs))
    for group, own in zip(plan.groups, by_group):
        group.note_step(own)
    plan.advice.watch(jobs, plan.option_groups)
    return True


def _not_finite(plan: Plan, jobs: list[Job]) -> Sequence[Job | None]:
    """None stands for another rank's job."""
    spoilt: list[Job | None] = []
    for job in jobs:
        m = job.measures
        total = m.gradient + m.point + m.correction + m.memory + m.violation + m.outside
        if not total < job.setup.largest_square:
            spoilt.append(job)
    return spoilt + [None] * plan.peers.on_any_rank(bool(spoilt)) if plan.peers.zero else spoilt


def _stepped_in_turn(jobs: list[Job]) -> set[Tensor]:
    """The points and learnt curvatures that have RiemannianSGD's iterates.

    It steps one parameter after another, so a point sees a curvature's step if that comes first.
    """
    setups = [job.setup for job in jobs if job.setup.geometry.is_learnt]
    points = [setup.param for setup in setups if setup.rule is MOMENTUM and not setup.terms]
    return {param for point in points for param in (point, *manifold_of(point).parameters())}


def _decide(group: GroupPlan, jobs: list[Job], todo: _Writes, is_whole: bool) -> None:
    """`is_whole`: the gradients are of this batch alone."""
    options, rule, in_turn, total = group.options, group.rule, todo.in_turn, 0.0
    for job in jobs:
        m, c, facts, setup = job.measures, job.coefficients, job.facts, job.setup
        new = rule.decide(
            options, replace(facts, gain=m.gain) if m.gain else facts, job.state, m, c
        )
        todo.targets.append(job.state)
        todo.numbers.append(new)
        total += c.step_size
        starts = rule.automatic and new["points"] == 1
        if setup.boxes:
            todo.after.append(partial(copies.clamp, job))
        # The compiled kernel runs the user's code before it writes.
        may_raise = setup.may_raise and job.kernel != compiled.NAME
        if (risky := checks.is_risky(job)) or may_raise or (in_turn and setup.param in in_turn):
            todo.on_trial[job] = risky or not all(term.trusted for term in setup.terms)
            with exact_maths():
                if job.rows is None:  # rows are copies already
                    copies.copy_points([job])
                    copies.copy_state(job)
                if starts:
                    _start_here(job)
        elif starts:
            todo.before.append(partial(_start_here, job))
    if not jobs and (rule is PAPER or group.is_frozen()):  # RiemannianSGD counts idle steps
        return
    running: dict[str, Any] = {"step": options.step}
    if jobs:
        running["step_size"], running["trust"] = total / len(jobs), 0.0
        running["peak_lr"] = max(options.group["peak_lr"], options.lr)
    twice = [job.measures for job in jobs if job.earlier is not None]
    if twice and correction.applies(options.group) and is_whole:
        change, gradient = sum(m.correction for m in twice), sum(m.gradient for m in twice)
        running["trust"] = correction.trust_in(options.step, change, gradient)
    todo.targets.append(options.group)
    todo.numbers.append(running)


def _start_here(job: Job) -> None:
    job.tensors["start"].copy_(within_bounds(job.setup, copies.value_of(job)))


def _try_out(plan: Plan, todo: _Writes) -> list[Job]:
    """A step that might go wrong, or raise, is taken on copies. Returns the jobs that it spoils."""
    curvatures = [param for param in todo.in_turn if not hasattr(param, "manifold")]
    with exact_maths(), restored(curvatures):
        for job, careful in todo.on_trial.items():
            tensor.move_alone(job, careful)
            if job.setup.param in todo.in_turn and job.setup.manifold is None:
                job.point.copy_(job.x)
        jobs = [job for job, careful in todo.on_trial.items() if careful]
        flags = read([~job.x.to(job.point.dtype).isfinite().all() for job in jobs])
    if plan.peers.team and flags:
        flags = plan.peers.team.summed(flags)
    spoilt = [job for job, flag in zip(jobs, flags) if flag]
    for job in () if spoilt else jobs:
        checks.warn_if_off_manifold(plan.option_groups(), job)
    return spoilt


def _due_for_aligning(jobs: list[Job]) -> list[tuple[Tensor, Any]]:
    """Now and then, all ranks take the first one's parameters and state."""
    due = [(job.setup, job.state) for job in jobs if job.options.step % _ALIGNED_EVERY == 0]
    return [(own.param, t) for own, state in due for t in (own.param, *map(state.get, own.keys))]


def _finishing(
    plan: Plan,
    states: States,
    by_group: list[list[Job]],
    batches: list[Batch],
    todo: _Writes,
    remember: bool,
) -> list[Write]:
    """What is left after the move, for jobs that were prepared."""
    jobs, previous = [job for own in by_group for job in own], dict[Job, Any]()
    for job in jobs:
        if remember and not job.facts.by_rows:
            param = job.setup.param
            point = working_point(local(param), local(job.state.get("master")))
            previous[job] = laid_out_as(param, point.clone())
    for group in plan.groups if remember else ():
        group.forget_readiness()

    def finish() -> None:
        papers = [(group, own) for group, own in zip(plan.groups, by_group) if group.rule is PAPER]
        if [group for group, own in papers if _set_dual_step(group, own)]:
            for batch in (*batches, tensor.Batch([[job] for job in todo.on_trial])):
                batch.ascend()
        for job in jobs:
            if job.facts.by_rows and job.setup.rule.automatic:
                average_rows(job)
            elif job.setup.rule.automatic:
                hold(job.state, "visits", None)
        copies.write_back([job for job in jobs if job.originals is not None])
        for job in jobs:
            job.state["by_rows"] = job.facts.by_rows
            hold(job.state, "previous", previous.get(job))
            hold(job.state, "fingerprint", None)  # it has moved on from its finalised weights
            if (live := states[job.setup.param]) is not job.state:
                live.clear()
                live.update(job.state)
            if job.setup.geometry.is_learnt and job.setup.param not in todo.in_turn:
                job.point.copy_(job.setup.geometry.nearest(job.point))  # its manifold has moved

    return [finish]


def _set_dual_step(group: GroupPlan, jobs: list[Job]) -> bool:
    """The paper's depends on the whole group's gap. False if the group has none to take."""
    jobs, options = [job for job in jobs if job.setup.terms], group.options.group
    if not jobs:
        return False
    if options["first_gap"] is None:  # |A x_1 - y_1|, with y_1 = 0
        options["first_gap"] = math.sqrt(sum(job.measures.image for job in jobs))
    gaps = [job.measures.gap for job in jobs]
    gap: Any = sum(own for own in gaps if not isinstance(own, Tensor))
    if on_device := [own for own in gaps if isinstance(own, Tensor)]:
        gap += torch.stack([own.to(on_device[0].device) for own in on_device]).sum()
    beta: Any = paper.dual_step(options, group.options.step, gap)
    for job in jobs:
        job.coefficients.beta = job.state["beta"] = beta
    return True
