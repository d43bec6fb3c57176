"""Runs the tensor kernel on jobs. Small ones that are alike go as a stack, to save launches."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._geometry.base import PLAIN
from .._records import Coefficients, Measures, Report, Tensors
from .._tensors import upload
from . import tensor, traced
from .job import Job

# Above this many entries, copying into a stack costs more than the calls that it saves.
LARGEST_STACKED = 2**14

Stack = list[Job]
Outcome = tuple[Tensors, Report]


def stacks_of(jobs: Sequence[Job]) -> list[Stack]:
    alike: dict[object, Stack] = {}
    for job in jobs:
        alike.setdefault(_kind(job) if len(jobs) > 1 else None, []).append(job)
    return list(alike.values())


def _kind(job: Job) -> object:
    x = job.tensors.x
    small = 0 < x.numel() <= LARGEST_STACKED
    if not (small and job.geometry.compiled is not None and all(t.is_simple() for t in job.terms)):
        return job
    absent = [value is None for value in _flat(job.tensors)]
    settings = (job.estimator, job.needs_memory, job.needs_image, job.traced)
    return (job.geometry, *job.terms, x.shape, x.dtype, x.device, *absent, *settings)


def measure(jobs: Sequence[Job], extra: list[Tensor]) -> list[float]:
    """Sets each job's measures, and returns the scalars `extra`: the step's one wait."""
    stacks = stacks_of(jobs)
    wanted = [_norms(stack) for stack in stacks]
    values = iter(read([*(norm for norms in wanted for norm in norms if norm is not None), *extra]))
    for stack, norms in zip(stacks, wanted):
        columns = [[0.0 if norm is None else next(values) for _ in stack] for norm in norms]
        for job, (g, x, violation, change, memory, checksum, image, gain) in zip(
            stack, zip(*columns)
        ):
            sizes = (g * g, x * x, violation, change * change, memory * memory)
            job.measures = Measures(*sizes, checksum, image * image, 0.0, gain or job.geometry.gain)
    return list(values)


def read(tensors: Sequence[Tensor]) -> list[float]:
    if not tensors:
        return []
    device = next((t.device for t in tensors if not t.is_cpu), tensors[0].device)
    return torch.hstack([t if t.device == device else t.to(device) for t in tensors]).tolist()


def _norms(stack: Stack) -> list[Tensor | None]:
    """For each field of Measures, a value for each job, or None for 0."""
    job, geometry, stacked = stack[0], stack[0].geometry, len(stack) > 1
    x, g, earlier = (_joined([member.tensors[i] for member in stack]) for i in range(3))

    def size(entries: Tensor, order: float = 2) -> Tensor:
        if stacked:
            return vector_norm(entries.reshape(len(stack), -1), order, dim=1)
        return vector_norm(entries, order)

    memory = _joined([member.tensors.memory for member in stack]) if job.needs_memory else None
    images = [size(term.operator.apply(x)) for term in job.terms if job.needs_image]
    curved = geometry.compiled != PLAIN and x.numel()
    return [
        size(g),
        size(x),
        size(geometry.violation(x), torch.inf) if curved else None,
        None if earlier is None else size(g - earlier),
        None if memory is None else size(memory),
        (g.reshape(len(stack), -1).sum(1) if stacked else g.sum()).real,
        vector_norm(torch.stack(images), dim=0) if images else None,
        geometry.measure_gain(x) if job.terms else None,
    ]


def run(stack: Stack) -> Outcome:
    """The stack's next state. Nothing is changed."""
    job, stacked = stack[0], len(stack) > 1
    t, c = job.tensors, job.coefficients
    if stacked:
        t = _unflat(t, [_joined(same) for same in zip(*(_flat(j.tensors) for j in stack))])
    if stacked or job.traced:
        numbers = list(zip(*(member.coefficients[1:] for member in stack)))
        # A lone parameter's numbers stay on the host, where a user's prox can read its step.
        table = upload(numbers, t.x.real.dtype, t.x.device if stacked else torch.device("cpu"))
        shape = (len(stack), *[1] * (t.x.ndim - 1)) if stacked else ()
        c = Coefficients(c.estimator, *table.view((len(numbers), *shape)).unbind())
    iterate = traced.iterate if job.traced and not job.careful else tensor.iterate
    return iterate(t, c, job.geometry, job.terms, job.careful, int(stacked))


def keep(stack: Stack, outcome: Outcome) -> None:
    """Writes an outcome into the jobs' tensors."""
    (t, report), stacked = outcome, len(stack) > 1
    targets: list[Tensor] = []
    sources: list[Tensor] = []
    for slot, (new, *old) in enumerate(zip(_flat(t), *(_flat(job.tensors) for job in stack))):
        if slot not in (1, 2, 3) and old[0] is not None and new.dtype != torch.bool:
            targets += old
            sources += new.unbind() if stacked else [new]
    torch._foreach_copy_(targets, sources)
    columns = [
        value.unbind() if stacked and isinstance(value, Tensor) else [value] * len(stack)
        for value in report
    ]
    for job, values in zip(stack, zip(*columns)):
        job.report = Report(*values)


def _joined(tensors: Sequence[Any]) -> Any:
    return tensors[0] if len(tensors) == 1 or tensors[0] is None else torch.stack(list(tensors))


def _flat(t: Tensors) -> list[Any]:
    return [*t[:7], *t.auxiliaries, *t.duals, *t.supports]


def _unflat(like: Tensors, flat: list[Any]) -> Tensors:
    terms = len(like.duals)
    return Tensors._make([*flat[:7], *(tuple(flat[7 + i * terms :][:terms]) for i in range(3))])
