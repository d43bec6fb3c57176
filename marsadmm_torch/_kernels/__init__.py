"""The kernels: Algorithm 1 on tensors, and the same compiled."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._ranks.shards import Cut
from .._tensors import read
from . import compiled, copies, tensor
from .chunks import chunks_of, ties_shards
from .job import Job
from .measure import Reading


class Batch(Protocol):
    """Some jobs on their kernel."""

    def measure(self) -> Sequence[Reading] | None:
        """Fills in the jobs' measures, but for those that are still on a device."""

    def pull(self) -> Sequence[Job]:
        """What must be worked out before the first write. Returns the jobs that it spoils."""

    @property
    def move(self) -> Callable[[], object]:
        """Steps the jobs in place, by their coefficients."""

    def ascend(self) -> None:
        """The paper's dual step, for the jobs that follow its rule."""


def kernel_for(
    geometry: Geometry,
    x: Tensor,
    cut: Cut | None,
    terms: Sequence[Term],
    terms_fit: bool,
    fused: bool | None,
) -> str:
    """The name of the kernel for points that are laid out like x."""
    apart = not ties_shards(geometry, cut)
    if fused is not False and apart and terms_fit and compiled.takes(geometry, x):
        return compiled.NAME
    traceable = apart and not geometry.is_generic and not (cut and terms)
    traceable = traceable and all(term.operator.is_linear for term in terms)
    return tensor.TRACED if fused and traceable else tensor.NAME


def has_gaps(geometry: Geometry, x: Tensor) -> bool:
    """Whether to step a dense copy of x, which more kernels can take."""
    if not x.is_cpu or x.is_contiguous() or geometry.is_generic:
        return False
    return compiled.form_of(geometry, x.shape, x.stride(), torch.float32) is None


class _OnCopies:
    """One chunk, whose points are copied only while a kernel works on them."""

    def __init__(self, jobs: list[Job]) -> None:
        self.jobs = jobs

    def _run(self, method: str, writes: bool = False) -> Sequence[Reading] | None:
        jobs, is_compiled = self.jobs, self.jobs[0].kernel == compiled.NAME
        with copies.copied_points(jobs):
            batch = copies.for_the_compiled_kernel(jobs) if is_compiled else tensor.Batch([jobs])
            found = getattr(batch, method)()
            if writes:
                copies.write_back(jobs)
        return found

    def measure(self) -> Sequence[Reading] | None:
        return self._run("measure")

    def pull(self) -> Sequence[Job]:
        return ()

    def move(self) -> None:
        self._run("move", writes=True)

    def ascend(self) -> None:
        self._run("ascend")


def batches_of(jobs: list[Job]) -> list[Batch]:
    native, eager, copied = [], [], []
    for job in jobs:
        if job.setup.needs_copy and job.x is job.point:
            copied.append(job)
        elif job.kernel == compiled.NAME:
            native.append(job)
        else:
            eager.append(job)
    batches: list[Batch] = [copies.for_the_compiled_kernel(native)] if native else []
    batches += [tensor.Batch(chunks_of(eager))] if eager else []
    return [*batches, *map(_OnCopies, chunks_of(copied))] if copied else batches


def measure(batches: list[Batch], extra: Sequence[Reading] = ()) -> None:
    """The step's one wait for the device. The `extra` readings come along."""
    readings = list(extra)
    for batch in batches:
        readings += batch.measure() or ()
    if readings:
        for reading, value in zip(readings, read([reading.value for reading in readings])):
            own, size = reading.job.measures, value * value if reading.squared else value
            setattr(own, reading.field, getattr(own, reading.field) + size)
