"""How far a parameter is from its start, from a sketch of the start in place of a copy."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._kernels.job import Job
from .._kernels.stacks import LARGEST_STACKED
from .._records import Measures, record
from .._tensors import State, upload

_SUMS = 128  # they give a distance to about 6%
_TERMS = 128  # of each sum, in one round


def is_due(state: State) -> bool:
    """At each of the first 16 steps, then 8 times for each doubling, and after a restart."""
    count: int = state["count"]
    return not count % (1 << (count >> 4).bit_length()) or state["points"] == 1


def distances(states: dict[Job, State]) -> dict[tuple[Job, ...], Tensor]:
    """For each stack, in its metric. Where the average has just begun, x becomes the start."""
    alike: dict[object, list[Job]] = {}
    for job in states:
        x = job.tensors.x
        stackable = job.geometry.compiled is not None and x.numel() <= LARGEST_STACKED
        alike.setdefault((x.shape, x.dtype, x.device) if stackable else job, []).append(job)
    found = {}
    for stack in alike.values():
        here = sketches([job.tensors.x for job in stack])
        for index, job in enumerate(stack):
            if states[job]["points"] <= 1:
                states[job]["start"] = here[index].clone()
        apart = vector_norm(here - torch.stack([states[job]["start"] for job in stack]), dim=1)
        gain = stack[0].geometry.measure_gain(stack[0].tensors.x)
        found[tuple(stack)] = apart if gain is None else apart / gain.sqrt()
    return found


def note(stacks: Iterable[tuple[Job, ...]], values: Iterator[float]) -> None:
    """Puts the distances, once read, among the jobs' measures."""
    for job, distance in zip(chain.from_iterable(stacks), values):
        *sizes, _, gain = job.measures
        job.measures = record(Measures, (*sizes, distance * distance, gain))


def sketches(xs: Sequence[Tensor]) -> Tensor:
    """For each x, a few sums of its entries with random signs. They keep norms on average."""
    x = torch.stack(list(xs)) if len(xs) > 1 else xs[0][None]
    while (size := x[0].numel()) > _SUMS:
        terms = min(-(-size // _SUMS), _TERMS)
        padded = x.new_empty(len(x), -(-size // (terms * _SUMS)), terms, _SUMS)
        padded.flatten(1)[:, size:].zero_()
        padded.flatten(1)[:, :size].view(x.shape).copy_(x)
        x = padded.mul_(_signs(x.real.dtype, x.device)[:terms]).sum(2)
    return x.reshape(len(x), size)


def sketch_shape(x: Tensor) -> tuple[int]:
    return (min(x.numel(), _SUMS),)


@lru_cache
def _signs(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Checkpoints depend on these, so they come from a hash: random streams may change."""
    noise = hashlib.shake_128(b"").digest(_TERMS * _SUMS)
    return upload([byte % 2 * 2.0 - 1 for byte in noise], dtype, device).view(_TERMS, _SUMS)
