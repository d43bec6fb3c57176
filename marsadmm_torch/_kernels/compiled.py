"""Calls the compiled CPU kernel in csrc/. It checks every tensor against the job's form."""

import ctypes
import math
import os
import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.utils.dlpack import to_dlpack

from .._geometry import Geometry
from .._geometry.base import CANONICAL, PLAIN, SPHERE
from .._penalties.terms import Term
from .._records import Measures, Report, record
from .job import Job

try:
    from . import _native as native  # type: ignore[attr-defined]
except ImportError:
    native = None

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


def takes(terms: Sequence[Term]) -> bool:
    return len(terms) <= 1 and all(term.is_simple() for term in terms)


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


def measure(jobs: Sequence[Job]) -> Any:
    """Sets the jobs' measures. Returns a handle for `step`, or None if a tensor does not fit."""
    items = []
    for job in jobs:
        t = job.tensors
        split = (t[7][0], t[8][0], t[9][0]) if t[8] else (None, None, None)
        items.append((job.form, job.l1_weight, job.needs_memory, *t[:7], *split))
    found = native.measure(items, torch.get_num_threads())
    if found is None:
        return None
    for job, measures in zip(jobs, found[1]):
        gain = job.geometry.gain
        job.measures = record(Measures, measures if gain == 1 else (*measures[:-1], gain))
    return found[0]


def step(handle: Any, jobs: Sequence[Job]) -> None:
    """Steps, in place, the jobs that need no care."""
    coefficients = [None if job.careful else job.coefficients for job in jobs]
    written: list[Tensor | None] = []
    for job, report in zip(jobs, native.step(handle, coefficients, torch.get_num_threads())):
        if not job.careful:
            job.report, t = record(Report, report), job.tensors
            written += (t[0], t[4], t[5], t[6]) + t[7] + t[8]
    increment_version([tensor for tensor in written if tensor is not None])


def ascend(handle: Any, jobs: Sequence[Job], betas: dict[Job, float]) -> None:
    """The dual step alone, for the jobs that have a beta."""
    chosen = [job.coefficients._replace(beta=betas[job]) if job in betas else None for job in jobs]
    native.ascend(handle, chosen, torch.get_num_threads())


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
