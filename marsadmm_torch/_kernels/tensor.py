"""The tensor kernel: torch's own operators, on a chunk of jobs at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from .._records import RECURSIVE, Coefficients, Measures
from .._tensors import Coefficient
from . import lists, traced
from .chunks import chunks_of
from .iterate import Chunk, gaps, iterate
from .job import Job, Split
from .measure import Reading, readings

NAME, TRACED = "tensor", "torch.compile"
_FIELDS = [field.name for field in fields(Coefficients)]


class Kernel:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs = jobs

    def measure(self, measures: Mapping[Job, Measures]) -> list[Reading]:
        return list(readings(self.jobs))

    def step(self, coefficients: Mapping[Job, Coefficients]) -> dict[Job, Coefficient]:
        found: dict[Job, Coefficient] = {}
        for jobs in chunks_of([job for job in self.jobs if job in coefficients]):
            chunk, columns = Chunk.of(jobs), _columns(jobs, coefficients)
            (traced.iterate if jobs[0].kind.kernel == TRACED else iterate)(chunk, columns)
            found |= zip(jobs, _squared_gaps(chunk))
        return found

    def ascend(self, betas: Mapping[Job, Coefficient]) -> None:
        for jobs in chunks_of([job for job in self.jobs if job in betas]):
            chunk, beta = Chunk.of(jobs), betas[jobs[0]]  # a group has one
            beta = beta.to(chunk.x[0]) if isinstance(beta, Tensor) else beta
            for index, split in enumerate(chunk.splits):
                torch._foreach_sub_(split.duals, torch._foreach_mul(gaps(chunk, index), beta))


@dataclass
class Trial:
    """A job's step, taken on copies of its tensors."""

    targets: list[Tensor]
    values: list[Tensor]
    point: Tensor
    gap: Coefficient

    def keep(self) -> None:
        torch._foreach_copy_(self.targets, self.values)


def trial(job: Job, coefficients: Coefficients, careful: bool) -> Trial:
    targets: list[Tensor] = []
    values: list[Tensor] = []

    def copied(tensor: Tensor | None) -> Tensor | None:
        if tensor is None:
            return None
        targets.append(tensor)
        values.append(tensor.clone())
        return values[-1]

    old = job.stored
    stored = replace(
        old,
        memory=copied(old.memory),
        squares=copied(old.squares),
        average=copied(old.average),
        splits=tuple(Split(copied(s.auxiliary), copied(s.dual), s.support) for s in old.splits),
    )
    copy = replace(job, x=copied(job.x), stored=stored)  # type: ignore[arg-type]
    chunk = Chunk.of([copy], careful)
    iterate(chunk, _columns([copy], {copy: coefficients}))
    return Trial(targets, values, copy.x, sum(_squared_gaps(chunk)))


def _squared_gaps(chunk: Chunk) -> Sequence[Tensor]:
    if chunk.kinds[0].estimator != RECURSIVE or not chunk.splits:
        return []
    norms = [torch.stack(lists.norms(gaps(chunk, index))) for index in range(len(chunk.splits))]
    return torch.stack(norms).square().sum(0).unbind()


def _columns(jobs: Sequence[Job], given: Mapping[Job, Coefficients]) -> dict[str, Sequence[float]]:
    """The coefficients, and all that follows from them, so that a graph needs no scalar maths."""
    limits = torch.finfo(jobs[0].x.dtype)
    rows = []
    for job in jobs:
        c = given[job]
        row = {name: getattr(c, name) for name in _FIELDS}
        row |= {"minus_eta": -c.eta, "minus_added": -c.added, "pull_move": -c.eta * c.pull_gain}
        row |= {"minus_shrink": -c.shrink, "unshrunk": 1 - c.shrink}
        row["floor_squared"] = c.floor**2 + limits.tiny
        for index, term in enumerate(job.kind.terms):
            rho = c.rho * term.factor
            inverse = 1 / rho if rho else 0.0
            row |= {f"rho{index}": rho, f"minus_inverse{index}": -inverse}
            row[f"prox_step{index}"] = inverse * c.penalty_weight
            row[f"dual_step{index}"] = -c.beta * term.factor
            if (weight := term.l1_weight()) is not None:
                threshold = min(inverse * c.penalty_weight * weight, limits.max)
                row |= {f"threshold{index}": threshold, f"minus_threshold{index}": -threshold}
        rows.append(row)
    return {name: [row[name] for row in rows] for name in rows[0]}
