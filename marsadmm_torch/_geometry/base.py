"""What the step needs of a manifold."""

from abc import ABC, abstractmethod

from torch import Tensor

from .._tensors import Coefficient


class Geometry(ABC):
    """Leading dimensions are a batch of points. Methods that end in _ overwrite an argument."""

    compact = True  # all points have the same norm
    stackable = True  # like-shaped parameters can be stepped as one batch
    transports_by_projection = True
    gain = 1.0  # the most that gradient, then retraction, magnify a Euclidean direction

    @abstractmethod
    def gradient_(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian gradient at x for the Euclidean gradient u, which may be overwritten."""

    def normal(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of u that is orthogonal to the manifold at x. Needed if `compact`."""
        return u - self.gradient_(x, u.clone())

    @abstractmethod
    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        """Move x to R_x(scale * u).

        `length` bounds |scale * u|. It is infinite where u may not be tangent.
        """

    def retract_with_(
        self, x: Tensor, u: Tensor, scale: Coefficient, length: float, v: Tensor
    ) -> Tensor:
        """As retract_, and return v, which may be overwritten, carried to the new point."""
        self.retract_(x, u, scale, length)
        return self.gradient_(x, v)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        return self.gradient_(end, v.clone())

    def measure_gain(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """`gain` at x, for a geometry where it varies."""
        return None

    @abstractmethod
    def violation(self, x: Tensor) -> Tensor:
        """A tensor that is zero when x lies on the manifold, and of order 1 when far from it."""
