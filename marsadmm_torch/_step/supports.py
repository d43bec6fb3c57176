"""Chooses, every tenth step, the entries that the counts of zeros keep."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._control.common import Decision
from .._flags import keep_flagged_
from .._geometry import Geometry
from .._geometry.base import PLAIN
from .._kernels.chunks import chunks_of, on_manifolds, on_wholes
from .._kernels.job import Job, Stored
from .._penalties.blocks import favouring_blocks
from .._penalties.counts import Count, Sparsity
from .._penalties.ranking import Ranking, by_loss, by_size, evenly_by_loss
from .._penalties.room import backbone
from .._penalties.shared import Member, share_out
from .._ranks.team import align, replica_groups
from .gather import Entry

_PERIOD = 10  # choosing costs a few steps, and the entries change slowly
LOOKAHEAD = 3  # steps of its average force that an entry is credited with


class Choice(NamedTuple):
    entry: Entry
    before: Stored  # with the state's own supports, where the job now has the new ones
    shares: dict[str, float]  # that the counts now keep, under their keys in the state


class _Support(NamedTuple):
    entry: Entry
    flags: Tensor
    share: float


def choose(entries: Sequence[Entry], decisions: Sequence[Decision], replicas: Any) -> list[Choice]:
    """Gives the jobs that are due their new supports. The state gets them only in `keep`."""
    pools: dict[tuple[int, int], list[tuple[Entry, Decision]]] = defaultdict(list)
    for entry, decision in zip(entries, decisions):
        for index, term in enumerate(entry.job.kind.terms):
            if term.is_count:
                pools[entry.job.kind.group, index].append((entry, decision))
    if not pools:
        return []
    choices: dict[Entry, Choice] = {}
    fresh = []
    for (_, index), pool in pools.items():
        for entry, flags, share in _supports(pool, index):
            job, splits = entry.job, list(entry.job.stored.splits)
            choice = choices.setdefault(entry, Choice(entry, job.stored, {}))
            choice.shares[job.kind.terms[index].kept_key] = share
            support = torch.empty_like(splits[index].support).copy_(flags)
            splits[index] = replace(splits[index], support=support)
            job.stored = replace(job.stored, splits=tuple(splits))
            if entry.rows is None:
                fresh.append((support, replica_groups(entry.plan.param, replicas)))
    align(fresh)
    return list(choices.values())


def keep(choices: Sequence[Choice]) -> None:
    """After the move. Entries that x has lost leave its average and its start too."""
    holding = []
    for entry, before, shares in choices:
        job = entry.job
        entry.state.update(shares)
        for old, new in zip(before.splits, job.stored.splits):
            if new.support is not old.support:
                old.support.copy_(new.support)
                for point in _points(job) if new.dual is None else ():
                    keep_flagged_(point, new.support)
        if job.kind.geometry.compact and any(split.dual is None for split in before.splits):
            holding.append(job)
    for chunk in chunks_of(holding) if holding else ():
        for points in zip(*map(_points, chunk)):
            (units,) = on_manifolds(_onto_manifold, [job.kind for job in chunk], points)
            torch._foreach_copy_(points, units)


def _points(job: Job) -> list[Tensor]:
    return [point for point in (job.stored.average, job.stored.start) if point is not None]


def _onto_manifold(geometry: Geometry, x: Tensor) -> tuple[Tensor]:
    return (geometry.retract(x, torch.zeros_like(x), careful=True),)


def _supports(pool: list[tuple[Entry, Decision]], index: int) -> list[_Support]:
    """For one term of one group."""
    term = pool[0][0].job.kind.terms[index]
    count, had = term.penalty, term.head_start_key
    if count.shared:
        steps = max(entry.state["count"] for entry, _ in pool)
        due = [] if steps % _PERIOD else pool
    else:
        due = [(e, d) for e, d in pool if e.rows is not None or not e.state["count"] % _PERIOD]
    if not due:
        return []
    jobs = [entry.job for entry, _ in due]
    rankings = [_ranking(entry, decision, index) for entry, decision in due]
    if count.shared:
        members = [
            Member(ranking, job.kind.geometry, job.kind.cut, entry.state[had])
            for ranking, job, (entry, _) in zip(rankings, jobs, due)
        ]
        progress, shares = share_out(count, members, steps)
        found = {job: share.flags for job, share in zip(jobs, shares) if share.flags is not None}
        # Each count is what is due now, and only the steering is still on its way.
        goals = [_Goal(count.keeping(share.kept), 1.0, progress) for share in shares]
    else:
        found, goals = {}, []
        for entry, _ in due:
            progress = max(count.progress(entry.state["count"]), entry.state[had])
            goals.append(_Goal(count, progress, progress if entry.state[had] < 1 else 0.0))
    wanted = {job: pair for job, pair in zip(jobs, zip(rankings, goals)) if job not in found}
    for chunk in chunks_of(list(wanted)):
        sizes = [wanted[job][0].sizes() for job in chunk]
        points = [[job.x for job in chunk]] if _guards_vectors(chunk[0], index) else []
        pick = partial(_picked, chunk, [wanted[job][1] for job in chunk], index)
        found |= zip(chunk, on_wholes(pick, [job.kind for job in chunk], sizes, *points))
    return [
        _Support(entry, found[job], goal.share_of(job.kind.terms[index].image.shape))
        for (entry, _), job, goal in zip(due, jobs, goals)
    ]


class _Goal(NamedTuple):
    penalty: Count
    progress: float
    steering: float  # to blocks, where the manifold needs them

    def share_of(self, shape: torch.Size) -> float:
        """That is kept. Never 0, as control divides by it."""
        units = self.penalty.units(shape)
        return (self.penalty.kept(units, self.progress) or 1) / (units or 1)


def _ranking(entry: Entry, decision: Decision, index: int) -> Ranking:
    """Of the point that the count's prox is taken at."""
    job, state = entry.job, entry.state
    term, split, stored = job.kind.terms[index], job.stored.splits[index], job.stored
    u, ahead = term.operator.apply(job.x), LOOKAHEAD * decision.coefficients.eta
    if split.dual is not None:
        rho = state["rho"] * term.factor
        u, ahead = u.sub(split.dual, alpha=1 / rho) if rho else u, 0.0
    if stored.squares is not None and split.dual is not None:
        return evenly_by_loss(u, state["power"])
    if stored.squares is not None:
        return by_loss(u, stored.squares, state["power"], stored.memory, ahead)
    if not ahead:
        return by_size(u)
    if stored.memory is None:
        return by_size(u, job.gradient, ahead * job.sign)
    return by_size(u, stored.memory, ahead)


def _guards_vectors(job: Job, index: int) -> bool:
    return job.stored.splits[index].dual is None and job.kind.geometry.compiled != PLAIN


def _picked(
    jobs: Sequence[Job], goals: Sequence[_Goal], index: int, place: int, sizes: Tensor, *x: Tensor
) -> Tensor:
    kind, (count, progress, steering) = jobs[place].kind, goals[place]
    if not x:
        if steering and kind.terms[index].is_direct:
            sizes = favouring_blocks(count, sizes, kind.geometry, steering)
        return count.support(sizes, progress)
    # A unit vector whose zeros are held must keep an entry that is not 0.
    (point,) = x
    essential, (along, _) = backbone(point, kind.geometry), kind.geometry.axes(point.ndim)
    if isinstance(count, Sparsity):
        sizes = sizes.masked_fill(essential, torch.inf)
    kept = count.support(sizes, progress)
    return kept | (essential & ~(kept & (point != 0)).any(along, keepdim=True))
