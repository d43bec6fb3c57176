"""Plain parameters."""

import torch
from torch import Tensor

from .._tensors import Coefficient, add_scaled_
from .base import Geometry


class Euclidean(Geometry):
    """x of any shape. Gradient u, retraction x + u."""

    compact = False

    def gradient_(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        add_scaled_(x, u, scale)

    def violation(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)
