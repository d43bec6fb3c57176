"""The solver's routines in csrc/solver.h. On a small problem they save most of torch's calls."""

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from . import compiled

FIRST_LOOP, SECOND_LOOP, TANGENT, RETRACTION = range(4)
_MOST_ENTRIES = 2**16  # they use one thread, and beyond this torch's several are faster


def takes(entries: int, device: torch.device) -> bool:
    is_small = entries <= _MOST_ENTRIES or torch.get_num_threads() == 1
    return compiled.native is not None and device.type == "cpu" and is_small


def on_stiefel(routine: int, sizes: tuple[int, int, int], x: Tensor, u: Tensor) -> Tensor:
    """x and u are vectors that hold a batch of matrices, of these sizes."""
    found = torch.empty_like(x)
    compiled.native.call(routine, *sizes, to_dlpack(x), to_dlpack(u), to_dlpack(found))
    return found


class Loops:
    """L-BFGS's two loops, over the rows of `steps` and `changes`."""

    def __init__(self, steps: Tensor, changes: Tensor) -> None:
        tables = map(to_dlpack, (steps, changes, steps.new_empty(len(steps))))
        self._arguments = (*reversed(steps.shape), *tables)

    def run(self, routine: int, added: int, u: Tensor) -> Tensor:
        """Changes u in place. `added` pairs have gone into the ring."""
        compiled.native.call(routine, added, *self._arguments, to_dlpack(u))
        return u
