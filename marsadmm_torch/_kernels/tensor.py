"""The tensor kernel: torch's own operators, on a chunk of jobs at a time."""

from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from .._records import RECURSIVE
from . import lists, traced
from .iterate import Chunk, Columns, gaps, iterate
from .job import Job
from .measure import Reading, readings

NAME, TRACED = "tensor", "torch.compile"


class Batch:
    def __init__(self, chunks: list[list[Job]]) -> None:
        self.chunks = chunks

    def measure(self) -> list[Reading]:
        for jobs in self.chunks:
            for job in jobs:
                job.measures.clear()
        return list(readings(self.chunks))

    def pull(self) -> Sequence[Job]:
        return ()

    def move(self) -> None:
        for jobs in chain.from_iterable(map(_by_direction, self.chunks)):
            chunk = _rescaled(Chunk.of(jobs))
            (traced.iterate if jobs[0].kernel == TRACED else iterate)(chunk, _columns(jobs))
            _note_gaps(chunk)

    def ascend(self) -> None:
        for jobs in self.chunks:
            if jobs[0].setup.rule.estimator != RECURSIVE:
                continue
            chunk, beta = Chunk.of(jobs), jobs[0].coefficients.beta  # a group has one
            beta = beta.to(chunk.x[0]) if isinstance(beta, Tensor) else beta
            for index, split in enumerate(chunk.splits):
                torch._foreach_sub_(split.duals, torch._foreach_mul(gaps(chunk, index), beta))


def _rescaled(chunk: Chunk) -> Chunk:
    """It is rare, and in a graph it would cost a launch at every step."""
    lists.times_(chunk.memory, [job.coefficients.rescale for job in chunk.jobs])
    return chunk


def _by_direction(jobs: list[Job]) -> list[list[Job]]:
    parts = ([j for j in jobs if j.coefficients.orthogonalised == own] for own in (False, True))
    return [part for part in parts if part]


def move_alone(job: Job, careful: bool) -> None:
    chunk = _rescaled(Chunk.of([job], careful))
    iterate(chunk, _columns([job]))
    _note_gaps(chunk)


def _note_gaps(chunk: Chunk) -> None:
    if chunk.jobs[0].setup.rule.estimator == RECURSIVE and chunk.splits:
        norms = [torch.stack(lists.norms(gaps(chunk, i))) for i in range(len(chunk.splits))]
        for job, gap in zip(chunk.jobs, torch.stack(norms).square().sum(0).unbind()):
            job.measures.gap = gap


def _columns(jobs: list[Job]) -> Columns:
    """The coefficients, and all that follows from them, so that a graph needs no scalar maths."""
    limits, options = torch.finfo(jobs[0].x.dtype), jobs[0].options
    rows = []
    for job in jobs:
        c = job.coefficients
        row = {name: getattr(c, name) for name in c.__slots__}
        row |= {
            "minus_eta": -c.eta,
            "minus_dual_added": -c.dual_added,
            "pull_move": -c.eta * c.pull_gain,
        }
        row |= {"minus_decay": -c.decay, "undecayed": 1 - c.decay}
        row |= {"floor_squared": c.floor**2 + limits.tiny, "weight_decay": options.weight_decay}
        for index, term in enumerate(job.setup.terms):
            rho = c.rho * term.factor(job.state)
            inverse = 1 / rho if rho else 0.0
            row |= {f"rho{index}": rho, f"minus_inverse{index}": -inverse}
            row[f"prox_step{index}"] = inverse * options.penalty_weight
            row[f"dual_step{index}"] = -c.beta * term.factor(job.state)
            if (weight := term.l1_weight()) is not None:
                threshold = min(inverse * options.penalty_weight * weight, limits.max)
                row |= {f"threshold{index}": threshold, f"minus_threshold{index}": -threshold}
        rows.append(row)
    return {name: [row[name] for row in rows] for name in rows[0]}
