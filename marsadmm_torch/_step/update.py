"""One step of all groups. Nothing changes until every check has passed."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._control import paper, second_look
from .._control.common import Decision
from .._kernels import Batch, Trial, trial
from .._kernels.job import Job
from .._plumbing.precision import exact_maths
from .._plumbing.signals import uninterrupted
from .._ranks import zero
from .._ranks.team import Team, team_of
from .._records import Measures
from .._tensors import Coefficient, Group, State, read
from . import checks, replicas, supports
from .gather import Entry, gather, write_points, write_state
from .plan import GroupPlans


@dataclass
class Run:
    """What a step needs of the optimizer."""

    groups: list[Group]
    plans: list[GroupPlans]
    states: dict[Tensor, State]
    advice: checks.Advice
    replicas: Any  # the process group whose ranks hold the same parameters, or None
    zero_wrapper: Any  # see _ranks/zero.py


@dataclass
class SecondLook:
    """What a closure's evaluation at the previous point found."""

    gradients: dict[Tensor, Tensor] = field(default_factory=dict)
    carried: list[Tensor] = field(default_factory=list)  # see Measures.carried
    remember: bool = False  # keep this point for the next closure


def take_step(run: Run, look: SecondLook) -> bool:
    """False if the step was skipped."""
    with exact_maths():
        entries = gather(run.groups, run.plans, run.states, look.gradients)
        team = team_of([entry.plan.param for entry in entries], run.replicas)
        batch = Batch([entry.job for entry in entries])
        measures = batch.measure(look.carried) if entries else []
        if team:
            measures = team.joined(measures, [entry.job.kind.cut for entry in entries])
        _pool_onward(run, entries, measures)
        for entry, own in zip(entries, measures):
            if not checks.is_finite(entry, own):
                return checks.refuse(run.groups, entry, own)

        decisions = [
            e.plan.rule.decide(e.options, e.facts(own), e.plan.layout.progress(e.state), own)
            for e, own in zip(entries, measures)
        ]
        chosen = supports.choose(entries, decisions, run.replicas)
        trials: dict[Job, Trial] = {}
        risky = []
        for entry, own, decision in zip(entries, measures, decisions):
            # A step that might go wrong, or in which geoopt might raise, is taken on copies first.
            careful = checks.is_risky(entry, own, decision)
            if careful or entry.job.kind.geometry.compiled is None:
                trials[entry.job] = trial(entry.job, decision.coefficients, careful)
            if careful:
                risky.append((entry, own))
        for (entry, own), spoilt in zip(risky, _spoilt([e for e, _ in risky], trials, team)):
            if spoilt:
                return checks.refuse(run.groups, entry, own)
        for entry, own in risky:
            checks.warn_if_off_manifold(run.groups, entry, own)
        kept = [e.job.x.clone() if look.remember and e.rows is None else None for e in entries]

        with uninterrupted():
            _move(entries, measures, decisions, batch, trials)
            supports.keep(chosen)
            write_points(entries)
            for entry, decision, previous in zip(entries, decisions, kept):
                write_state(entry, decision.progress, previous, run.states)
            _advance(run.groups, entries, measures, decisions)
        if team:
            replicas.keep_together(entries, run.replicas)
    run.advice.watch_clipping(entries, measures)
    return True


def _pool_onward(run: Run, entries: Sequence[Entry], measures: Sequence[Measures]) -> None:
    """Whether travelling pays is one question for all parameters that set out together."""
    onward: dict[int, float] = {}
    looking = [(e.state["points"], own) for e, own in zip(entries, measures) if e.job.looks]
    for age, own in looking:
        onward[age] = onward.get(age, 0.0) + own.onward
    if run.zero_wrapper and any(group["auto_lr"] for group in run.groups):
        onward = zero.summed(run.zero_wrapper, onward)
    for age, own in looking:
        own.onward = onward[age]


def _spoilt(entries: Sequence[Entry], trials: dict[Job, Trial], team: Team | None) -> list[float]:
    flags = read([~trials[e.job].point.to(e.plan.param.dtype).isfinite().all() for e in entries])
    return team.summed(flags) if team and flags else flags


def _move(
    entries: Sequence[Entry],
    measures: Sequence[Measures],
    decisions: Sequence[Decision],
    batch: Batch,
    trials: dict[Job, Trial],
) -> None:
    coefficients = {}
    for entry, decision in zip(entries, decisions):
        if entry.job.stored.start is not None and decision.progress.points == 1:
            entry.job.stored.start.copy_(entry.job.x)
        if entry.job not in trials:
            coefficients[entry.job] = decision.coefficients
    gaps = batch.step(coefficients)
    for job, tried in trials.items():
        tried.keep()
        gaps[job] = tried.gap

    # The paper's dual step depends on the whole group's gap.
    blocks: dict[int, list[tuple[Entry, Measures, Decision]]] = defaultdict(list)
    for entry, own, decision in zip(entries, measures, decisions):
        if entry.options.group["paper"] and entry.job.kind.terms:
            blocks[entry.job.kind.group].append((entry, own, decision))
    for block in blocks.values():
        options, jobs = block[0][0].options, [entry.job for entry, _, _ in block]
        if options.group["first_gap"] is None:  # |A x_1 - y_1|, with y_1 = 0
            options.group["first_gap"] = math.sqrt(sum(own.image for _, own, _ in block))
        beta = paper.dual_step(
            options.group, options.step, _total([gaps.get(j, 0.0) for j in jobs])
        )
        batch.ascend(dict.fromkeys(jobs, beta))
        for _, _, decision in block:
            decision.progress.beta = beta


def _total(numbers: Sequence[Coefficient]) -> Coefficient:
    tensors = [number for number in numbers if isinstance(number, Tensor)]
    on_host = sum(number for number in numbers if not isinstance(number, Tensor))
    if not tensors:
        return on_host
    return torch.stack([tensor.to(tensors[0].device) for tensor in tensors]).sum() + on_host


def _advance(
    groups: list[Group],
    entries: Sequence[Entry],
    measures: Sequence[Measures],
    decisions: Sequence[Decision],
) -> None:
    """The groups' running values."""
    places: dict[int, list[int]] = defaultdict(list)
    for index, entry in enumerate(entries):
        places[entry.job.kind.group].append(index)
    for group in groups:
        own = places[id(group)]
        if own or not group["paper"]:  # RiemannianSGD counts idle steps
            group["step"] += 1
        if not own:
            continue
        group["step_size"] = sum([decisions[index].step_size for index in own]) / len(own)
        group["peak_lr"], group["trust"] = max(group["peak_lr"], entries[own[0]].options.lr), 0.0
        twice = [measures[index] for index in own if entries[index].job.earlier is not None]
        if twice and second_look.applies(group) and not measures[0].carried:
            correction, gradient = sum(m.correction for m in twice), sum(m.gradient for m in twice)
            group["trust"] = second_look.trust_in(group["step"], correction, gradient)
