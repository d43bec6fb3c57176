"""Passes over many flags. On a CPU they go to NumPy, which vectorises them where torch does not."""

import numpy as np
import torch
from torch import Tensor

from ._tensors import working_dtype


def flag_above(flags: Tensor, sizes: Tensor, low: float, high: float) -> Tensor:
    """Flags the sizes above `high`, and returns the places of those from `low` to `high`."""
    if not sizes.is_cpu:
        return (sizes >= low).bitwise_xor_(flags.copy_(sizes > high)).nonzero().view(-1)
    values = sizes.detach().to(working_dtype(sizes)).numpy()
    above = np.greater(values, high, out=flags.numpy())
    return torch.from_numpy(np.flatnonzero((values >= low) ^ above))


def flagged(flags: Tensor) -> int:
    return int(np.count_nonzero(flags.numpy()) if flags.is_cpu else flags.count_nonzero())


def keep_flagged_(values: Tensor, flags: Tensor) -> None:
    if values.is_cpu and values.dtype is working_dtype(values):
        np.multiply(values.numpy(), flags.numpy(), out=values.numpy())
    else:
        values.mul_(flags)
