"""The tensor kernel's measures. They change nothing, and stay on their device."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._records import AVERAGE, RECURSIVE
from .._tensors import cast
from . import lists
from .chunks import needs_owner, on_manifolds, owners_of, proxes, stacked
from .job import Job, listed
from .lists import Tensors

_STIFFER = 30  # than rho: so short a prox moves along a subgradient


class Reading(NamedTuple):
    """Adds to one field of a job's measures."""

    job: Job
    field: str
    value: Tensor
    squared: bool = False


def readings(chunks: list[list[Job]]) -> Iterator[Reading]:
    alike: dict[object, list[Job]] = {}
    for chunk in chunks:
        alike.setdefault((chunk[0].x.dtype, chunk[0].x.device), []).extend(chunk)
    for own in alike.values():
        yield from _of_stored(own)
    for chunk in chunks:
        yield from _of_differences(chunk)
        yield from _of_manifolds(chunk)
        yield from _of_terms(chunk)
        if reviewed := [job for job in chunk if job.reviews]:
            yield from _of_the_way(reviewed)


def _sizes(jobs: list[Job], field: str, tensors: Tensors, order: int = 2) -> list[Reading]:
    if not jobs:
        return []
    dtype = jobs[0].x.dtype  # a gradient may have a narrower one
    norms = lists.norms(
        tensors, order, dtype.to_complex() if tensors[0].is_complex() else dtype.to_real()
    )
    return [Reading(job, field, norm, squared=order == 2) for job, norm in zip(jobs, norms)]


def _of_stored(jobs: list[Job]) -> Iterator[Reading]:
    """These need no temporary, and so no chunks."""
    yield from _sizes(jobs, "gradient", [job.gradient for job in jobs])
    yield from _sizes(jobs, "point", [job.x for job in jobs])
    wanted = [job for job in jobs if job.reviews or not job.setup.rule.scaled]
    wanted = [job for job in wanted if job.memory() is not None and not _in_metric(job)]
    yield from _sizes(wanted, "memory", [job.memory() for job in wanted])
    weighted = [job for job in jobs if job.setup.is_weighted]
    yield from _sizes(weighted, "checksum", [job.gradient for job in weighted], order=1)


def _of_differences(chunk: list[Job]) -> Iterator[Reading]:
    xs = [job.x for job in chunk]
    if averages := listed(chunk, "average"):
        yield from _sizes(chunk, "lag", lists.minus(averages, xs))
    if chunk[0].earlier is not None:
        gradients = cast([job.gradient for job in chunk], xs)
        yield from _sizes(
            chunk,
            "correction",
            lists.minus(gradients, [j.earlier for j in chunk if j.earlier is not None]),
        )


def _of_manifolds(chunk: list[Job]) -> Iterator[Reading]:
    first, xs = chunk[0], [job.x for job in chunk]
    if first.setup.geometry.is_plain:
        return
    if needs_owner(first):
        owners = owners_of(chunk)
        chunk, (xs,) = [chunk[index] for index in owners.mine], owners.gather([xs])
    (errors,) = stacked(_violation, [job.setup.geometry for job in chunk], [xs], 1)
    if present := [(job, error) for job, error in zip(chunk, errors) if error.numel()]:
        for (job, _), most in zip(present, lists.norms([e for _, e in present], torch.inf)):
            yield Reading(job, "violation", most)
    for job in chunk:
        wanted = job.setup.terms or job.setup.rule.estimator == AVERAGE
        if wanted and (gain := job.setup.geometry.measure_gain(job.x)) is not None:
            yield Reading(job, "gain", gain)
        if (held := job.setup.geometry.at_limit(job.x)) is not None:
            yield Reading(job, "held", held.sum(dtype=job.x.dtype.to_real()))
        if _in_metric(job):
            geometry, x = job.setup.geometry, job.x
            gradient = geometry.gradient(x, job.gradient.to(x.dtype))
            yield Reading(job, "steepness", geometry.squares(x, gradient).sum().real)
            if job.reviews:
                yield Reading(job, "memory", geometry.squares(x, job.memory()).sum().real)


def _in_metric(job: Job) -> bool:
    """Whether sizes have to be comparable with the squares, which a curved metric measures."""
    return job.setup.geometry.is_generic and job.setup.rule.automatic


def _violation(geometry: Geometry, x: Tensor) -> tuple[Tensor]:
    return (geometry.violation(x),)


def _of_terms(chunk: list[Job]) -> Iterator[Reading]:
    first = chunk[0]
    for index, term in enumerate(first.setup.terms):
        terms = [job.setup.terms[index] for job in chunk]
        bounded = first.setup.rule.scaled and term.is_constraint()
        if first.dual(index) is None or not (bounded or first.setup.rule.estimator == RECURSIVE):
            continue
        images = [own.operator.apply(job.x) for own, job in zip(terms, chunk)]
        if not bounded:
            yield from _sizes(chunk, "image", images)
        elif supports := listed(chunk, term.support_key):
            yield from _outside(chunk, terms, torch._foreach_addcmul(images, images, supports, -1))
        else:
            inside = proxes(chunk, index, images, [0.0] * len(chunk))
            yield from _outside(chunk, terms, lists.minus(images, inside))


def _outside(chunk: list[Job], terms: Sequence[Term], gaps: Sequence[Tensor]) -> list[Reading]:
    lists.times_(list(gaps), [1 / term.norm(job.state) for term, job in zip(terms, chunk)])
    return _sizes(chunk, "outside", list(gaps))


def _of_the_way(chunk: list[Job]) -> Iterator[Reading]:
    xs = [job.x for job in chunk]
    yield from _onward(chunk, xs)
    ways = lists.minus(listed(chunk, "start"), xs)
    if xs[0].is_complex():
        ways = [way.abs() for way in ways]
    for index, term in enumerate(chunk[0].setup.terms):
        if term.is_count and term.is_direct and chunk[0].dual(index) is not None:
            torch._foreach_mul_(ways, listed(chunk, term.support_key))  # being pruned is no travel
    # Each sum is taken as a squared norm, which one operator gives for a whole list.
    roots = list(torch._foreach_sqrt(listed(chunk, "squares")))
    yield from _sizes(chunk, "squares", roots)
    torch._foreach_sqrt_(roots)
    torch._foreach_mul_(roots, torch._foreach_sign(ways))
    yield from _sizes(chunk, "weight", roots)
    torch._foreach_mul_(roots, ways)
    yield from _sizes(chunk, "travel", roots)


def multiplier(job: Job, term: Term) -> Tensor:
    """A' lambda. Under an operator it lags far behind x, so minus a subgradient takes its place."""
    rho = _STIFFER * job.state["rho"] * term.factor(job.state)
    if term.is_direct:
        return job.tensors[term.dual_key]
    u, adjoint = term.operator.at(job.x.detach())
    if term.is_count or not rho:
        return adjoint(job.tensors[term.dual_key])
    return adjoint(rho * (term.prox(u, job.options.penalty_weight / rho) - u))


def _onward(chunk: list[Job], xs: Tensors) -> list[Reading]:
    """<g - A' lambda, the tangent part of the way back to the start>"""
    first, options = chunk[0], chunk[0].options
    starts = listed(chunk, "start")
    if first.setup.geometry.is_plain:
        ways = lists.minus(starts, xs)
    else:
        (ways,) = on_manifolds(lambda geometry, x, y: (geometry.way_to(x, y),), chunk, xs, starts)
    forces = cast([job.gradient for job in chunk], xs)
    if options.weight_decay:
        forces = list(torch._foreach_add(forces, xs, alpha=options.sign * options.weight_decay))
    for index in range(len(first.setup.terms)):
        if first.dual(index) is not None:
            multipliers = [multiplier(job, job.setup.terms[index]) for job in chunk]
            forces = list(torch._foreach_sub(forces, multipliers, alpha=options.sign))
    products = list(torch._foreach_mul([force.conj() for force in forces], ways))
    del forces, ways
    lists.times_(products, [options.sign] * len(chunk))
    alike: dict[torch.Size, list[int]] = {}
    for index, product in enumerate(products):
        alike.setdefault(product.shape, []).append(index)
    found = []
    for shape, places in alike.items():
        own = torch.stack([products[i] for i in places]) if len(places) > 1 else products[places[0]]
        sums = own.reshape(len(places), shape.numel()).sum(1).real.unbind()
        found += [Reading(chunk[index], "onward", value) for index, value in zip(places, sums)]
    return found
