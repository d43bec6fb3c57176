"""The solver's routines in csrc/solver.h. On a small problem they save most of torch's calls."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from . import compiled

FIRST_LOOP, SECOND_LOOP, DIRECTION, LEARN, ENVELOPE, TANGENT, RETRACTION = range(7)
_MOST_ENTRIES = 2**16  # they use one thread, and beyond this torch's several are faster


def takes(entries: int, device: torch.device) -> bool:
    is_small = 0 < entries <= _MOST_ENTRIES or (entries > 0 and torch.get_num_threads() == 1)
    return compiled.native is not None and device.type == "cpu" and is_small


def held(*tensors: Tensor) -> list[Any]:
    """Operands that are given again and again, in the form that `call` passes on."""
    return list(map(to_dlpack, tensors))


def call(
    routine: int, sizes: tuple[int, int, int], first: list[Any], *others: Tensor, scale: float = 1.0
) -> tuple[float, float]:
    """Returns the routine's two sums. `sizes` are its count, n and p."""
    return compiled.native.call(routine, *sizes, scale, [*first, *map(to_dlpack, others)])
