"""Runs the tensor kernel on jobs. Small ones that are alike go as a stack, to save launches."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._records import Coefficients, Measures, Report, Tensors
from .._tensors import upload
from . import tensor, traced
from .job import Job

# Above this many entries, copying into a stack costs more than the calls that it saves.
_LARGEST_STACKED = 2**14

Stack = list[Job]
Outcome = tuple[Tensors, Report]


def stacks_of(jobs: Sequence[Job]) -> list[Stack]:
    alike: dict[object, Stack] = {}
    for job in jobs:
        t, key = job.tensors, (id(job),)
        entrywise = all(
            term.l1_weight() is not None or (term.is_count and term.is_direct) for term in job.terms
        )
        if entrywise and job.geometry.compiled is not None and 0 < t.x.numel() <= _LARGEST_STACKED:
            present = tuple(value is None for value in _flat(t))
            key = (job.geometry, *job.terms, t.x.shape, t.x.dtype, t.x.device, present)  # type: ignore[assignment]
            key += (job.needs_memory, job.needs_image, job.traced)  # type: ignore[assignment]
        alike.setdefault(key, []).append(job)
    return list(alike.values())


def measure(jobs: Sequence[Job], extra: list[Tensor]) -> list[float]:
    """Sets each job's measures, and returns the scalars `extra`: the step's one wait."""
    stacks = stacks_of(jobs)
    values = read([*map(_measures, stacks), *extra])
    start, width = 0, len(Measures._fields)
    for job in (job for stack in stacks for job in stack):
        g, x, violation, correction, memory, checksum, image, gain = values[start : start + width]
        job.measures = Measures(
            *(g * g, x * x, violation, correction * correction, memory * memory, checksum),
            *(image * image, gain or job.geometry.gain),
        )
        start += width
    return values[start:]


def read(tensors: Sequence[Tensor]) -> list[float]:
    if not tensors:
        return []
    device = next((t.device for t in tensors if not t.is_cpu), tensors[0].device)
    return torch.hstack([t if t.device == device else t.to(device) for t in tensors]).tolist()


def _measures(stack: Stack) -> Tensor:
    job, stacked = stack[0], len(stack) > 1
    x, g, earlier = (_joined([member.tensors[i] for member in stack]) for i in range(3))

    def size(entries: Tensor, order: float = 2) -> Tensor:
        rows = entries.reshape(len(stack), -1)
        return vector_norm(rows, order, dim=1) if rows.numel() else zero

    zero = x.real.new_zeros(len(stack))
    memory = _joined([member.tensors.memory for member in stack]) if job.needs_memory else None
    images = [size(term.operator.apply(x)) for term in job.terms if job.needs_image]
    gain = job.geometry.measure_gain(x) if job.terms else None
    columns = [
        size(g),
        size(x),
        size(job.geometry.violation(x), torch.inf) if x.numel() else zero,
        zero if earlier is None else size(g - earlier),
        zero if memory is None else size(memory),
        tensor.total(g.real, stacked).reshape(-1),
        vector_norm(torch.stack(images), dim=0) if images else zero,
        zero if gain is None else gain.reshape(1).to(zero),
    ]
    return torch.stack(columns, 1).flatten()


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
    targets, sources = [], []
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
