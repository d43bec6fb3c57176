"""geoopt's stereographic models, such as the Poincare ball, in fewer operators than its own."""

from torch import Tensor

from .base import BALL
from .generic import Generic


class Stereographic(Generic):
    """The metric is the Euclidean one times (2 / (1 + k |x|^2))^2. Retraction: x + u, projected."""

    compiled = BALL
    may_raise = False

    def curvature(self) -> float:
        return self.manifold.k.item()

    def _flatness(self, x: Tensor) -> Tensor:
        """The Euclidean length of a unit tangent vector."""
        return (
            (x * x).sum(-1, keepdim=True).mul_(self.manifold.k).add_(1).clamp_min_(1e-15).mul_(0.5)
        )

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return u * self._flatness(x).square_()

    def carried(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        """It keeps its length. Parallel transport would also turn it, by very little."""
        return v * self._flatness(end).div_(self._flatness(start))

    def squares(self, x: Tensor, u: Tensor) -> Tensor:
        return (u / self._flatness(x)).square_().mean(-1, keepdim=True).expand(x.shape)

    def measure_gain(self, x: Tensor) -> Tensor:
        return self._flatness(x).max().square() if x.numel() else x.new_ones(())

    def violation(self, x: Tensor) -> Tensor:
        return (x * x).sum(-1).mul_(-self.manifold.k).sub_(1).clamp_min_(0)
