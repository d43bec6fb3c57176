"""Calls the compiled CPU kernel in csrc/. It checks every tensor against the job's form."""

import ctypes
import importlib
import math
import os
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.utils.dlpack import to_dlpack

from .._geometry import Geometry
from .._geometry.base import CANONICAL, PLAIN, SPHERE
from .._penalties.terms import Term
from .._plumbing.warn import warn
from .._records import Coefficients, Measures
from .._tensors import Coefficient, laid_like
from .job import Job

try:
    native: Any = importlib.import_module("._native", __package__)
except ImportError:
    native = None

NAME = "compiled"
_MOST_DIMENSIONS = 8
_BITS = {torch.float32: 32, torch.float64: 64}
_WIDEST_CAYLEY = 128  # wider ones spend their time in a solve, which is faster in LAPACK


def configure(widest: str | None = None, borrow: bool = True) -> str:
    """Choose the widest instruction set that the machine has, up to `widest`, and return it.

    `borrow` uses torch's own threads and its C description of tensors, where it has them.
    """
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
        address = ctypes.cast(entry, ctypes.c_void_p).value if borrow else 0
    except (OSError, AttributeError):
        address = 0
    table = getattr(Tensor, "__dlpack_c_exchange_api__", None) if borrow else None
    return native.configure(to_dlpack, table, address, widest)


if native:
    configure(os.environ.get("MARSADMM_INSTRUCTIONS"))


def takes(geometry: Geometry, terms: Sequence[Term], x: Tensor) -> bool:
    simple = len(terms) <= 1 and all(term.is_simple() for term in terms)
    in_memory = x.is_cpu and type(x) is Tensor
    if not (simple and in_memory and geometry.compiled is not None):
        return False
    if native is None:
        warn(
            "marsadmm_torch was installed without its compiled kernel, so steps take a slower "
            "path. Reinstall it with a C++ compiler at hand, or pass fused=False."
        )
    return native is not None and form_of(geometry, x.shape, x.stride(), x.dtype) is not None


@lru_cache(maxsize=4096)
def form_of(
    geometry: Geometry, shape: tuple[int, ...], strides: tuple[int, ...], dtype: torch.dtype
) -> bytes | None:
    """The kernel's Form for such tensors. None unless it can see them as a run of matrices."""
    if dtype not in _BITS or len(shape) > _MOST_DIMENSIONS or 0 in shape:
        return None
    order = sorted((d for d, size in enumerate(shape) if size > 1), key=lambda d: -strides[d])
    if any(strides[d] != math.prod(shape[e] for e in order[i + 1 :]) for i, d in enumerate(order)):
        return None
    along, across = ([d for d in axes if shape[d] > 1] for axes in geometry.axes(len(shape)))
    if geometry.compiled in (PLAIN, SPHERE):
        # Vectors that do not interact: the axes inside them in memory, or else all others.
        across = order[max(map(order.index, along), default=len(order)) + 1 :]
        across = across or [d for d in order if d not in along]
    inner = order[len(order) - len(along) - len(across) :]
    column_major = inner[: len(across)] == across and set(inner[len(across) :]) == set(along)
    if not column_major and (set(inner[: len(along)]), inner[len(along) :]) != (set(along), across):
        return None
    n, p = (math.prod(shape[d] for d in axes) for axes in (along, across))
    if geometry.compiled == CANONICAL and p > _WIDEST_CAYLEY:
        return None
    padding = [0] * (_MOST_DIMENSIONS - len(shape))
    numbers = [geometry.compiled, math.prod(shape) // (n * p), n, p, column_major, _BITS[dtype]]
    numbers += [len(shape), *shape, *padding, *strides, *padding]
    return struct.pack(f"{len(numbers)}q", *numbers)


class Kernel:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.threads = jobs, torch.get_num_threads()
        self.tasks = [_Task(job) for job in jobs]

    def measure(self, measures: Mapping[Job, Measures]) -> list[Any]:
        native.measure(self.tasks, [measures[job] for job in self.jobs], self.threads)
        return []

    def step(self, coefficients: Mapping[Job, Coefficients]) -> dict[Job, Coefficient]:
        tasks = [task for task in self.tasks if task.job in coefficients]
        gaps, written = native.step(tasks, [coefficients[t.job] for t in tasks], self.threads)
        increment_version(written)
        return {task.job: gap for task, gap in zip(tasks, gaps) if gap}

    def ascend(self, betas: Mapping[Job, Coefficient]) -> None:
        tasks = [task for task in self.tasks if task.job in betas]
        native.ascend(tasks, [float(betas[task.job]) for task in tasks], self.threads)


class _Task:
    """A job with what the C++ cannot work out, and with gradients that are laid out like x."""

    __slots__ = ("earlier", "estimator", "form", "gradient", "job", "l1_weight", "previous")

    def __init__(self, job: Job) -> None:
        kind, x = job.kind, job.x
        self.job, self.estimator = job, kind.estimator
        self.form = form_of(kind.geometry, x.shape, x.stride(), x.dtype)
        self.l1_weight = (kind.terms and kind.terms[0].l1_weight()) or 0.0
        self.gradient = laid_like(job.gradient, x)
        self.earlier = self.previous = None
        if job.earlier is not None:
            self.earlier, self.previous = laid_like(job.earlier, x), laid_like(job.previous, x)


def put_rows(table: Tensor, rows: Tensor, part: Tensor) -> None:
    """table[rows] = part, by whole rows where torch would go entry by entry."""
    if (
        native
        and table.is_cpu
        and native.put_rows(to_dlpack(table), to_dlpack(rows), to_dlpack(part))
    ):
        increment_version(table)
    else:
        table.detach().index_copy_(0, rows, part.to(table.dtype))
