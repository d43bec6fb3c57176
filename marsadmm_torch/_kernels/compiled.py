"""Calls the compiled CPU kernel in csrc/. It checks every tensor against the job's form."""

import ctypes
import importlib
import math
import os
import struct
from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import call
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.utils.dlpack import to_dlpack

from .._geometry import Geometry
from .._geometry.base import BALL, CANONICAL, PLAIN, SPHERE
from .._runtime.warn import warn
from .._tensors import dot
from . import pulls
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


def takes(geometry: Geometry, x: Tensor) -> bool:
    in_memory = x.is_cpu and type(x) is Tensor
    if not (in_memory and geometry.compiled is not None):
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
    if dtype not in _BITS or len(shape) > _MOST_DIMENSIONS:
        return None
    if 0 in shape:  # as a rank's shard may be, and all ranks must choose the same kernel
        return _packed([PLAIN, 0, 1, 1, True, _BITS[dtype]], shape, strides)
    order = sorted((d for d, size in enumerate(shape) if size > 1), key=lambda d: -strides[d])
    if any(strides[d] != math.prod(shape[e] for e in order[i + 1 :]) for i, d in enumerate(order)):
        return None
    along, across = ([d for d in axes if shape[d] > 1] for axes in geometry.axes(len(shape)))
    if geometry.compiled == BALL:
        along = [len(shape) - 1] * (shape[-1] > 1)
    if geometry.compiled in (PLAIN, SPHERE, BALL):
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
    batch = math.prod(shape) // (n * p)
    return _packed([geometry.compiled, batch, n, p, column_major, _BITS[dtype]], shape, strides)


def _packed(head: list[Any], shape: tuple[int, ...], strides: tuple[int, ...]) -> bytes:
    padding = [0] * (_MOST_DIMENSIONS - len(shape))
    numbers = [*head, len(shape), *shape, *padding, *strides, *padding]
    return struct.pack(f"{len(numbers)}q", *numbers)


class Batch:
    """Jobs whose tensors the C++ has bound. It holds their memory for as long as this lives."""

    __slots__ = ("_bound", "move", "pulled")

    def __init__(self, bound: object) -> None:
        self._bound = bound
        self.move: Callable[[], object] = partial(native.move, bound)
        self.pulled: dict[int, Job] = {}  # by their places, those with terms that run in torch

    def measure(self) -> None:
        if not self.pulled:
            return native.measure(self._bound)
        for place, job in self.pulled.items():
            if job.reviews:
                native.hand(self._bound, place, pulls.multipliers_of(job), None)
        native.measure(self._bound)
        for job in self.pulled.values():
            if job.facts.constrained and job.setup.rule.scaled:
                job.measures.outside += sum(pulls.squared_misses(job))

    def pull(self) -> Sequence[Job]:
        if not self.pulled:
            return ()
        writes: list[Any] = [self.move]
        for place, job in self.pulled.items():
            whole, prompt, dual_steps = pulls.pull_of(job)
            is_trusted = all(term.trusted for term in job.setup.pulling)
            if not (is_trusted or dot(whole, whole) < job.setup.largest_square):
                return [job]
            native.hand(self._bound, place, whole, prompt)
            writes += dual_steps
        self.move = partial(deque, map(call, writes), 0)  # C functions only, as a step needs
        return ()

    def ascend(self) -> None:
        native.ascend(self._bound)


def as_they_are(jobs: list[Job]) -> Batch | None:
    """None if some tensor is not laid out as its job's form says."""
    bound = native.bind(jobs, torch.get_num_threads())
    if bound is None:
        return None
    batch = Batch(bound)
    for place, job in enumerate(jobs):
        if job.setup.pulling:
            batch.pulled[place] = job
    return batch


def form_for(job: Job) -> bytes | None:
    return form_of(job.setup.geometry, job.x.shape, job.x.stride(), job.x.dtype)


def average_rows(
    lags: Tensor, visits: Tensor, table: Tensor, rows: Tensor, moved: Tensor, window: float
) -> bool:
    """`_step/rows.py` in one call. False if the C++ cannot take these tensors."""
    if not (native and table.is_cpu):
        return False
    return native.average_rows(*map(to_dlpack, (lags, visits, table, rows, moved)), window)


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
