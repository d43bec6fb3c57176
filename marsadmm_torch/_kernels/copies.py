"""Work on copies: of half-precision and strided weights, of some rows, or of a step on trial."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._tensors import laid_like, working_point, working_points
from . import compiled
from .job import Job


def _copy(tensor: Tensor, rows: Tensor | None) -> Tensor:
    return tensor.clone() if rows is None else tensor.index_select(0, rows).contiguous()


def value_of(job: Job) -> Tensor:
    """The point, as a kernel would see it. Not always a copy."""
    if job.x is not job.point:
        return job.x
    return working_point(job.point, job.tensors.get("master"))


def copy_points(jobs: list[Job]) -> None:
    """Gives each job an x of its own, in its working dtype and laid out like its state."""
    jobs = [job for job in jobs if job.x is job.point]
    halves = [job for job in jobs if "master" in job.tensors]
    for job in jobs:
        if job.setup.has_gaps and job.rows is None:
            job.x = job.point.clone(memory_format=torch.contiguous_format)
        elif job.rows is not None or "master" not in job.tensors:
            job.x = _copy(job.point, job.rows)
    if halves:
        masters = [job.tensors["master"] for job in halves]
        masters = [m if j.rows is None else _copy(m, j.rows) for j, m in zip(halves, masters)]
        for job, x in zip(halves, working_points([job.x for job in halves], masters)):
            job.x = x


def copy_state(job: Job, read_only: tuple[str, ...] = ()) -> None:
    found = {k: job.tensors[k] for k in job.setup.keys if k != "master" and k in job.tensors}
    job.tensors = job.tensors | {key: _copy(own, job.rows) for key, own in found.items()}
    job.originals = {key: own for key, own in found.items() if key not in read_only}


def for_the_compiled_kernel(jobs: list[Job]) -> compiled.Batch:
    """With gradients that are laid out like x."""
    for job in jobs:
        job.form, job.gradient = compiled.form_for(job), laid_like(job.gradient, job.x)
        if job.earlier is not None and job.previous is not None:
            job.earlier, job.previous = (laid_like(t, job.x) for t in (job.earlier, job.previous))
    if (batch := compiled.as_they_are(jobs)) is None:
        raise ValueError("a gradient or the optimizer's state no longer has its parameter's layout")
    return batch


@contextmanager
def copied_points(jobs: list[Job]) -> Iterator[None]:
    """The copies are freed at its end."""
    gradients = [job.gradient for job in jobs]
    copy_points(jobs)
    yield
    for job, gradient in zip(jobs, gradients):
        job.x, job.gradient = job.point, gradient


def clamp(job: Job) -> None:
    """After the move, and before any copy goes back. The average keeps within the bounds too."""
    points = [job.x, job.tensors.get("average")]
    if job.originals is None:
        points.append(job.tensors.get("master"))
    for term in job.setup.boxes:
        for point in points:
            if point is not None:
                point.copy_(term.on(job.setup.cut).prox(point, 0.0))


def write_back(jobs: list[Job]) -> None:
    """Each copy goes where it came from."""
    by_dtype: dict[torch.dtype, list[tuple[Tensor, Tensor]]] = {}
    for job in jobs:
        pairs = [(job.point, job.x)]
        pairs += [(job.tensors["master"], job.x)] if "master" in job.tensors else []
        pairs += [(old, job.tensors[key]) for key, old in (job.originals or {}).items()]
        for original, copy in pairs:
            if job.rows is None:
                by_dtype.setdefault(original.dtype, []).append((original, copy))
            else:
                compiled.put_rows(original, job.rows, copy)
    for pairs in by_dtype.values():
        torch._foreach_copy_([old for old, _ in pairs], [new for _, new in pairs])
