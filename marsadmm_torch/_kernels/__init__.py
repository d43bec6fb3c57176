"""The kernels: Algorithm 1 on tensors, and the same compiled. They know nothing of groups.

The rest of the package sees what `__all__` lists, and never which kernel runs.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._ranks.shards import Cut
from .._records import Coefficients, Measures
from .._tensors import Coefficient, read
from . import compiled, tensor
from .chunks import needs_owner
from .compiled import put_rows
from .job import Job
from .measure import Reading
from .tensor import Trial, trial

__all__ = ["Batch", "Trial", "kernel_for", "put_rows", "trial", "wants_contiguous"]


class Kernel(Protocol):
    def measure(self, measures: Mapping[Job, Measures]) -> list[Reading]:
        """Fills in its jobs' measures, but for those that are still on a device."""

    def step(self, coefficients: Mapping[Job, Coefficients]) -> dict[Job, Coefficient]:
        """Steps, in place, its jobs that have coefficients. Gives the paper's |A x - y|^2."""

    def ascend(self, betas: Mapping[Job, Coefficient]) -> None:
        """The dual step alone."""


def kernel_for(
    geometry: Geometry, terms: Sequence[Term], x: Tensor, cut: Cut | None, fused: bool | None
) -> str:
    """The name of the kernel for points that are laid out like x."""
    apart = not needs_owner(geometry, cut)
    if fused is not False and apart and compiled.takes(geometry, terms, x):
        return compiled.NAME
    traceable = apart and geometry.compiled is not None and not (cut and terms)
    return tensor.TRACED if fused and traceable else tensor.NAME


def wants_contiguous(geometry: Geometry, x: Tensor) -> bool:
    """Whether to step a contiguous copy of x, which more kernels can take."""
    if not x.is_cpu or x.is_contiguous() or geometry.compiled is None:
        return False
    return compiled.form_of(geometry, x.shape, x.stride(), torch.float32) is None


class Batch:
    """The jobs of one step, each on its kernel."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs = jobs
        native = [job for job in jobs if job.kind.kernel == compiled.NAME]
        self.kernels: list[Kernel] = [compiled.Kernel(native)] if native else []
        if len(native) < len(jobs):
            others = [job for job in jobs if job.kind.kernel != compiled.NAME]
            self.kernels.append(tensor.Kernel(others))

    def measure(self, carried: Sequence[Tensor]) -> list[Measures]:
        """The step's one wait for the device. `carried` comes along, into the first measures."""
        measures = {job: Measures() for job in self.jobs}
        readings = [reading for kernel in self.kernels for reading in kernel.measure(measures)]
        readings += [Reading(self.jobs[0], "carried", value) for value in carried]
        for reading, value in zip(readings, read([reading.value for reading in readings])):
            own, size = measures[reading.job], value * value if reading.squared else value
            setattr(own, reading.field, getattr(own, reading.field) + size)
        return list(measures.values())

    def step(self, coefficients: Mapping[Job, Coefficients]) -> dict[Job, Coefficient]:
        gaps: dict[Job, Coefficient] = {}
        for kernel in self.kernels:
            gaps |= kernel.step(coefficients)
        return gaps

    def ascend(self, betas: Mapping[Job, Coefficient]) -> None:
        for kernel in self.kernels:
            kernel.ascend(betas)
