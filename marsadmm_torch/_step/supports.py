"""Chooses, every tenth step of a group, the entries that its counts of zeros keep."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._flags import keep_flagged_
from .._geometry import Geometry
from .._kernels.chunks import chunks_of, on_manifolds, on_wholes
from .._kernels.copies import value_of
from .._kernels.job import Job
from .._penalties.blocks import favouring_blocks
from .._penalties.counts import Count, Sparsity
from .._penalties.ranking import Ranking, by_loss, by_size, evenly_by_loss
from .._penalties.room import backbone
from .._penalties.shared import Member, share_out
from .._ranks.peers import Peers
from .._runtime.precision import exact_maths
from .._tensors import State
from .gather import idle_job
from .plan import GroupPlan
from .view import head_start, missed_powers

_PERIOD = 10  # choosing costs a few steps, and the entries change slowly
LOOKAHEAD = 3  # steps of its average force that an entry is credited with


class _Choice(NamedTuple):
    job: Job
    term: int
    flags: Tensor
    density: float


def choose(
    group: GroupPlan, moving: list[Job], states: Mapping[Tensor, State], peers: Peers
) -> list[Callable[[], object]]:
    """Jobs that work on copies get their supports at once. Returns the writes for the others."""
    due = not (group.options.step - 1) % _PERIOD
    jobs = [job for job in moving if due or job.facts.by_rows]
    edited = [job for job in moving if not _is_as_left(group, job)]
    if not (jobs or edited or due):
        return []
    with exact_maths():
        active = {job.setup.param for job in moving}
        for slot in group.slots if due else ():  # the zeros do not wait for a gradient
            param, state = slot.param, states.get(slot.param, {})
            if param not in active and param.requires_grad and not state.get("by_rows"):
                jobs.append(idle_job(group, slot, state))
        choices = [
            choice
            for index, term in enumerate(jobs[0].setup.terms if jobs else ())
            if term.is_count and not term.is_fixed
            for choice in _choices(group, jobs, index)
        ]
        peers.align([(c.job.setup.param, c.flags) for c in choices if c.job.rows is None])

        def part(on_copies: bool) -> Callable[[], object]:
            own = [c for c in choices if (c.job.originals is not None) == on_copies]
            return partial(
                _apply, own, [j for j in edited if (j.originals is not None) == on_copies]
            )

        part(on_copies=True)()
    return [part(on_copies=False), partial(_note_densities, group, choices)]


def _is_as_left(group: GroupPlan, job: Job) -> bool:
    return group.versions.get(id(job.setup.param)) == job.setup.param._version


def _holds(job: Job, index: int) -> bool:
    term = job.setup.terms[index]
    return term.is_count and term.is_held(job.setup.geometry, job.setup.rule)


def _apply(choices: Sequence[_Choice], edited: Sequence[Job]) -> None:
    """Before the move. Entries that x loses leave its average and its start too."""
    for job in edited:  # weights that the user has put in stay until the next choice
        for index, term in enumerate(job.setup.terms):
            if _holds(job, index) and not term.is_fixed:
                job.support(index).logical_or_(job.x)
    unit_vectors: dict[Job, list[Tensor]] = {}
    for choice in choices:
        job, index, flags = choice.job, choice.term, choice.flags
        if (support := job.support(index)) is not None:
            support.copy_(flags)
        if not _holds(job, index):
            continue
        found = [job.tensors.get(key) for key in ("average", "start")]
        if not job.kernel:  # no move is coming
            found += [job.tensors.get("master"), job.point]
        points = [point for point in found if point is not None]
        for point in points:
            keep_flagged_(point, flags)
        if job.setup.geometry.compact:
            unit_vectors[job] = points
    for length in sorted({len(points) for points in unit_vectors.values()}):
        for chunk in chunks_of([job for job in unit_vectors if len(unit_vectors[job]) == length]):
            for own in zip(*map(unit_vectors.__getitem__, chunk)):
                torch._foreach_copy_(own, on_manifolds(_onto_manifold, chunk, own)[0])


def _note_densities(group: GroupPlan, choices: Sequence[_Choice]) -> None:
    for choice in choices:
        job = choice.job
        job.state[job.setup.terms[choice.term].density_key] = choice.density
    if choices:
        group.forget_readiness()


def _onto_manifold(geometry: Geometry, x: Tensor) -> tuple[Tensor]:
    return (geometry.retract(x, torch.zeros_like(x), careful=True),)


class _Goal(NamedTuple):
    penalty: Count
    progress: float
    steering: float  # to blocks, where the manifold needs them

    def density(self, shape: torch.Size) -> float:
        """Never 0, as the rules divide by it."""
        units = self.penalty.units(shape)
        return (self.penalty.kept(units, self.progress) or 1) / (units or 1)


def _choices(group: GroupPlan, jobs: list[Job], index: int) -> list[_Choice]:
    """For one term of one group."""
    count, steps = jobs[0].setup.terms[index].penalty, jobs[0].options.step - 1
    had = [head_start(job.setup.terms[index], job.setup.param, job.state) for job in jobs]
    found: dict[Job, Tensor] = {}
    if count.shared:
        missed = missed_powers([job.state for job in jobs])
        members = [
            Member(_ranking(group, job, index, power), job.setup.geometry, job.setup.cut, own)
            for job, power, own in zip(jobs, missed, had)
        ]
        progress, shares = share_out(count, members, steps)
        found = {job: share.flags for job, share in zip(jobs, shares) if share.flags is not None}
        # Each count is what is due now, and only the steering is still on its way.
        goals = [_Goal(count.keeping(share.kept), 1.0, progress) for share in shares]
    else:
        due = [max(count.progress(steps), own) for own in had]
        goals = [_Goal(count, now, now if own < 1 else 0.0) for now, own in zip(due, had)]
    goal_of = dict(zip(jobs, goals))
    for chunk in chunks_of([job for job in jobs if job not in found]):
        sizes = [_ranking(group, job, index).sizes() for job in chunk]
        guarded = _holds(chunk[0], index) and not chunk[0].setup.geometry.is_plain
        points = [[value_of(job).detach() for job in chunk]] if guarded else []
        pick = partial(_picked, chunk, [goal_of[job] for job in chunk], index)
        found |= zip(chunk, (own.bool() for own in on_wholes(pick, chunk, sizes, *points)))
    return [
        _Choice(
            job, index, found[job].contiguous(), goal.density(job.setup.terms[index].image.shape)
        )
        for job, goal in goal_of.items()
    ]


def _ranking(group: GroupPlan, job: Job, index: int, missed: float = 0.0) -> Ranking:
    """Of the point that the count's prox is taken at."""
    term, dual, squares = job.setup.terms[index], job.dual(index), job.tensors.get("squares")
    # A half-precision weight is ranked by its master, and so needs no copy, unless it was set.
    unedited = job.x is job.point and _is_as_left(group, job)
    x = job.tensors["master"] if unedited and "master" in job.tensors else value_of(job)
    u, power = term.operator.apply(x.detach()), job.state.get("power", 0.0)
    moves = dual is None and bool(job.kernel)
    ahead = LOOKAHEAD * job.coefficients.eta if moves else 0.0
    if dual is not None and (rho := job.state["rho"] * term.factor(job.state)):
        u = u.sub(dual, alpha=1 / rho)
    if job.setup.rule.scaled and (dual is not None or squares is None or not power):
        ranking = evenly_by_loss(u, power + missed)
    elif squares is not None:
        ranking = by_loss(u, squares, power, job.memory(), ahead, missed)
    elif not ahead:
        ranking = by_size(u)
    elif job.memory() is None:
        ranking = by_size(u, job.gradient, ahead * job.options.sign)
    else:
        ranking = by_size(u, job.memory(), ahead)
    for other, fixed in enumerate(job.setup.terms):
        if fixed.is_fixed and term.is_direct and job.support(other) is not None:
            ranking = ranking.within(job.support(other))
    return ranking


def _picked(
    jobs: Sequence[Job], goals: Sequence[_Goal], index: int, place: int, sizes: Tensor, *x: Tensor
) -> Tensor:
    job, (count, progress, steering) = jobs[place], goals[place]
    if not x:
        if steering and job.setup.terms[index].is_direct:
            sizes = favouring_blocks(count, sizes, job.setup.geometry, steering)
        return count.support(sizes, progress)
    # A unit vector whose zeros are held must keep an entry that is not 0.
    (point,) = x
    essential, (along, _) = backbone(point, job.setup.geometry), job.setup.geometry.axes(point.ndim)
    if isinstance(count, Sparsity):
        sizes = sizes.masked_fill(essential, torch.inf)
    kept = count.support(sizes, progress)
    return kept | (essential & ~(kept & (point != 0)).any(along, keepdim=True))
