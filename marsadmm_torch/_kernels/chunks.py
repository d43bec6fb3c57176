"""Which jobs the tensor kernel takes at once, and how a whole matrix is had for each."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._geometry import Geometry
from .._ranks.owners import Owners
from .._ranks.shards import Cut
from .job import Job

# A step's temporaries are a few chunks, and a chunk is a quarter of the entries, within these.
_SMALLEST_CHUNK, _LARGEST_CHUNK = 2**23, 2**26


def ties_shards(geometry: Geometry, cut: Cut | None) -> bool:
    return cut is not None and any(cut.dim in axes for axes in geometry.axes(len(cut.shape)))


def needs_owner(job: Job) -> bool:
    return ties_shards(job.setup.geometry, job.setup.cut)


def chunks_of(jobs: Sequence[Job]) -> list[list[Job]]:
    """Jobs that take the same operators, with like shapes side by side. The same on all ranks."""
    alike: dict[object, list[Job]] = {}
    for job in jobs:
        key = (job.options, job.kernel, job.setup.geometry.is_plain, job.x.dtype, job.x.device)
        rest = (needs_owner(job), job.earlier is None, job.setup.cut and job.setup.cut.group)
        alike.setdefault((*key, *rest, job.setup.keys, job.rows is None), []).append(job)
    sizes = {job: _entries(job) for job in jobs}
    quarter = min(max(sum(sizes.values()) // 4, _SMALLEST_CHUNK), _LARGEST_CHUNK)
    chunks: list[list[Job]] = []
    for own in alike.values():
        # Each chunk of matrices that go to owners costs collectives, so those are few.
        tied = needs_owner(own[0])
        limit, room = max(_LARGEST_CHUNK if tied else quarter, *map(sizes.__getitem__, own)), -1
        for job in sorted(own, key=lambda job: (-sizes[job], _shape(job))):
            if sizes[job] > room:
                chunks.append([])
                room = limit
            chunks[-1].append(job)
            room -= sizes[job]
    return chunks


def _shape(job: Job) -> torch.Size:
    return job.setup.cut.shape if job.setup.cut else job.x.shape


def _entries(job: Job) -> int:
    return _shape(job).numel() // (job.setup.cut.group.size() if job.setup.cut else 1)


def stacked(
    function: Callable[..., tuple[Tensor, ...]],
    geometries: Sequence[Geometry],
    lists: Sequence[Sequence[Tensor]],
    results: int,
) -> list[list[Tensor]]:
    """function(geometry, *tensors) for each parameter, and once for all that have one shape."""
    alike: dict[object, list[int]] = {}
    for index, geometry in enumerate(geometries):
        key = index if geometry.is_generic else (id(geometry), *lists[0][index].shape)
        alike.setdefault(key, []).append(index)
    found: list[list[Any]] = [[None] * len(geometries) for _ in range(results)]
    for first, *others in alike.values():
        places = [first, *others]
        given = [torch.stack([own[i] for i in places]) if others else own[first] for own in lists]
        for result, value in zip(found, function(geometries[first], *given)):
            for index, part in zip(places, value.unbind() if others else [value]):
                result[index] = part
    return found


def on_manifolds(
    function: Callable[..., tuple[Tensor, ...]],
    jobs: Sequence[Job],
    *lists: Sequence[Tensor],
    results: int = 1,
) -> list[list[Tensor]]:
    """As `stacked`, for one chunk, with results that are shaped like the points."""
    if not needs_owner(jobs[0]):
        return stacked(function, [job.setup.geometry for job in jobs], lists, results)
    owners = owners_of(jobs)
    geometries = [jobs[index].setup.geometry for index in owners.mine]
    found = stacked(function, geometries, owners.gather(lists), results)
    return owners.scatter(found, lists[0][0])


def on_wholes(
    function: Callable[..., Tensor], jobs: Sequence[Job], *lists: Sequence[Tensor]
) -> list[Tensor]:
    """function(index, *whole tensors) for each of one chunk's jobs, whatever its manifold."""
    if jobs[0].setup.cut is None:
        return list(map(function, range(len(jobs)), *lists))
    owners = owners_of(jobs)
    found = list(map(function, owners.mine, *owners.gather(lists)))
    return owners.scatter([found], lists[0][0])[0]


def proxes(
    jobs: Sequence[Job], index: int, u: Sequence[Tensor], steps: Sequence[Any]
) -> list[Tensor]:
    """Of each job's term with that index. A shard takes its own where the penalty allows that."""
    terms = [job.setup.terms[index] for job in jobs]
    if all(term.acts_apart(job.setup.cut) for term, job in zip(terms, jobs)):
        return [
            term.on(job.setup.cut).prox(a, step)
            for term, job, a, step in zip(terms, jobs, u, steps)
        ]
    return on_wholes(lambda place, whole: terms[place].prox(whole, steps[place]), jobs, u)


def owners_of(jobs: Sequence[Job]) -> Owners:
    return Owners([job.setup.cut for job in jobs if job.setup.cut])
