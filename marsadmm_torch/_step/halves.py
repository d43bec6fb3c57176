"""Half-precision parameters, which are stepped through a float32 master."""

import torch
from torch import Tensor

from .._kernels import lists


def working_points(rounded: list[Tensor], masters: list[Tensor]) -> list[Tensor]:
    """Copies of the masters, but of the parameters wherever someone has set those since."""
    edited = lists.cast(masters, rounded)
    torch._foreach_sub_(edited, rounded)
    torch._foreach_sign_(edited)
    torch._foreach_abs_(edited)
    points = lists.cast(rounded, masters)
    torch._foreach_mul_(points, edited)
    torch._foreach_sub_(edited, 1)
    torch._foreach_addcmul_(points, masters, edited, -1)
    return points
