"""The tensor kernel's measures. They change nothing, and stay on their device."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import Geometry
from .._geometry.base import PLAIN
from .._penalties.terms import Term
from .._records import RECURSIVE
from . import lists
from .chunks import chunks_of, needs_owner, on_manifolds, owners_of, stacked
from .job import Job
from .lists import Tensors

_STIFFER = 30  # than rho: so short a prox moves along a subgradient


class Reading(NamedTuple):
    """Adds to one field of a job's measures."""

    job: Job
    field: str
    value: Tensor
    squared: bool = False


def readings(jobs: Sequence[Job]) -> Iterator[Reading]:
    alike: dict[object, list[Job]] = {}
    for job in jobs:
        alike.setdefault((job.x.dtype, job.x.device), []).append(job)
    for own in alike.values():
        yield from _of_stored(own)
    for chunk in chunks_of(jobs):
        yield from _of_differences(chunk)
        yield from _of_manifolds(chunk)
        if chunk[0].kind.terms:
            yield from _of_terms(chunk)
        if looking := [job for job in chunk if job.looks]:
            yield from _of_the_way(looking)


def _sizes(jobs: Sequence[Job], field: str, tensors: Tensors, order: int = 2) -> list[Reading]:
    if not jobs:
        return []
    dtype = jobs[0].x.dtype  # a gradient may have a narrower one
    norms = lists.norms(tensors, order, dtype if tensors[0].is_complex() else dtype.to_real())
    return [Reading(job, field, norm, squared=order == 2) for job, norm in zip(jobs, norms)]


def _of_stored(jobs: Sequence[Job]) -> Iterator[Reading]:
    """These need no temporary, and so no chunks."""
    yield from _sizes(jobs, "gradient", [job.gradient for job in jobs])
    yield from _sizes(jobs, "point", [job.x for job in jobs])
    wanted = [job for job in jobs if job.looks or job.stored.squares is None]
    wanted = [job for job in wanted if job.stored.memory is not None]
    yield from _sizes(wanted, "memory", [job.stored.memory for job in wanted])
    weighted = [job for job in jobs if any(not term.is_count for term in job.kind.terms)]
    yield from _sizes(weighted, "checksum", [job.gradient for job in weighted], order=1)


def _of_differences(chunk: Sequence[Job]) -> Iterator[Reading]:
    xs = [job.x for job in chunk]
    if chunk[0].stored.average is not None:
        yield from _sizes(chunk, "lag", lists.minus([job.stored.average for job in chunk], xs))
    if chunk[0].earlier is not None:
        gradients = lists.cast([job.gradient for job in chunk], xs)
        yield from _sizes(chunk, "correction", lists.minus(gradients, [j.earlier for j in chunk]))


def _of_manifolds(chunk: Sequence[Job]) -> Iterator[Reading]:
    first, xs = chunk[0].kind, [job.x for job in chunk]
    if first.geometry.compiled == PLAIN:
        return
    if needs_owner(first.geometry, first.cut):
        owners = owners_of([job.kind for job in chunk])
        chunk, (xs,) = [chunk[index] for index in owners.mine], owners.gather([xs])
    (errors,) = stacked(_violation, [job.kind.geometry for job in chunk], [xs], 1)
    if present := [(job, error) for job, error in zip(chunk, errors) if error.numel()]:
        for (job, _), most in zip(present, lists.norms([e for _, e in present], torch.inf)):
            yield Reading(job, "violation", most)
    for job in chunk:
        wanted = job.kind.terms or job.stored.average is not None
        if wanted and (gain := job.kind.geometry.measure_gain(job.x)) is not None:
            yield Reading(job, "gain", gain)


def _violation(geometry: Geometry, x: Tensor) -> tuple[Tensor]:
    return (geometry.violation(x),)


def _of_terms(chunk: Sequence[Job]) -> Iterator[Reading]:
    first = chunk[0]
    for index, split in enumerate(first.stored.splits):
        terms = [job.kind.terms[index] for job in chunk]
        bounded = first.stored.squares is not None and terms[0].strength().constrained
        if split.dual is None or not (bounded or first.kind.estimator == RECURSIVE):
            continue
        images = [term.operator.apply(job.x) for term, job in zip(terms, chunk)]
        if not bounded:
            yield from _sizes(chunk, "image", images)
        elif split.support is not None:
            supports = [job.stored.splits[index].support for job in chunk]
            yield from _outside(chunk, terms, torch._foreach_addcmul(images, images, supports, -1))
        else:
            inside = [t.on(job.kind.cut).prox(u, 0.0) for t, job, u in zip(terms, chunk, images)]
            yield from _outside(chunk, terms, lists.minus(images, inside))


def _outside(chunk: Sequence[Job], terms: Sequence[Term], gaps: Sequence[Tensor]) -> list[Reading]:
    lists.times_(list(gaps), [1 / (term.operator.norm or 1) for term in terms])
    return _sizes(chunk, "outside", list(gaps))


def _of_the_way(chunk: Sequence[Job]) -> Iterator[Reading]:
    xs, terms = [job.x for job in chunk], chunk[0].kind.terms
    yield from _onward(chunk, xs)
    ways = lists.minus([job.stored.start for job in chunk], xs)
    if xs[0].is_complex():
        ways = [way.abs() for way in ways]
    for index, split in enumerate(chunk[0].stored.splits):
        if split.dual is not None and split.support is not None and terms[index].is_direct:
            # Being pulled to 0 is no travel.
            torch._foreach_mul_(ways, [job.stored.splits[index].support for job in chunk])
    # Each sum is taken as a squared norm, which one operator gives for a whole list.
    roots = list(torch._foreach_sqrt([job.stored.squares for job in chunk]))
    yield from _sizes(chunk, "squares", roots)
    torch._foreach_sqrt_(roots)
    torch._foreach_mul_(roots, torch._foreach_sign(ways))
    yield from _sizes(chunk, "weight", roots)
    torch._foreach_mul_(roots, ways)
    yield from _sizes(chunk, "travel", roots)


def _multiplier(job: Job, index: int) -> Tensor:
    """A' lambda. Under an operator it lags far behind x, so minus a subgradient takes its place."""
    term, split = job.kind.terms[index], job.stored.splits[index]
    if term.is_direct or term.is_count or not (rho := _STIFFER * job.rho * term.factor):
        return term.operator.adjoint(split.dual)
    u = term.operator.apply(job.x)
    return term.operator.adjoint(rho * (term.prox(u, job.penalty_weight / rho) - u))


def _onward(chunk: Sequence[Job], xs: Tensors) -> list[Reading]:
    """<g - A' lambda, the tangent part of the way back to the start>"""
    kinds, first = [job.kind for job in chunk], chunk[0]
    ends = [job.stored.average if job.to_average else job.x for job in chunk]
    ways = lists.minus([job.stored.start for job in chunk], ends)
    if first.kind.geometry.compiled != PLAIN:
        (ways,) = on_manifolds(lambda geometry, x, u: (geometry.tangent(x, u),), kinds, xs, ways)
    forces = lists.cast([job.gradient for job in chunk], xs)
    if first.weight_decay:
        forces = list(torch._foreach_add(forces, xs, alpha=first.sign * first.weight_decay))
    for index, split in enumerate(first.stored.splits):
        if split.dual is not None:
            multipliers = [_multiplier(job, index) for job in chunk]
            forces = list(torch._foreach_sub(forces, multipliers, alpha=first.sign))
    products = list(torch._foreach_mul([force.conj() for force in forces], ways))
    del forces, ways
    lists.times_(products, [first.sign] * len(chunk))
    alike: dict[torch.Size, list[int]] = {}
    for index, product in enumerate(products):
        alike.setdefault(product.shape, []).append(index)
    found = []
    for shape, places in alike.items():
        own = torch.stack([products[i] for i in places]) if len(places) > 1 else products[places[0]]
        sums = own.reshape(len(places), shape.numel()).sum(1).real.unbind()
        found += [Reading(chunk[index], "onward", value) for index, value in zip(places, sums)]
    return found
