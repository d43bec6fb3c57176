"""Plain parameters."""

from torch import Tensor

from .base import PLAIN, Geometry


class Euclidean(Geometry):
    """x of any shape. Gradient u, retraction x + u."""

    compiled = PLAIN
    is_plain = holds_zeros = True
    compact = False

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        return x + u

    def nearest(self, x: Tensor) -> Tensor:
        return x

    def violation(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(x.shape[:1])
