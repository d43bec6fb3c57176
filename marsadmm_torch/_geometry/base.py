"""What the step needs of a manifold."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

Axes = tuple[int, ...]

# The compiled kernel's names for the geometries that it has.
PLAIN, SPHERE, BALL, STIEFEL, CANONICAL = range(5)
_SMALLEST_ENTRY = 0.05


class Geometry(ABC):
    """Leading dimensions are a batch of points. No method changes its arguments.

    A `careful` retraction ends on the manifold from any finite start, with a step of any length.
    """

    compiled: int | None = None  # its name in the compiled kernel
    is_plain = False  # there is no constraint
    is_generic = False  # geoopt's own methods do the work
    is_learnt = False  # its manifold has parameters that train, such as a curvature
    may_raise = False  # so a step is tried on copies first
    rotates_by_cayley = False
    holds_zeros = False  # a point can take any pattern of zeros, and stay near
    compact = True  # all points have the same norm
    transports_by_projection = True
    gain = 1.0  # the most that gradient, then retraction, magnify a Euclidean direction
    scale = 1.0  # by which geoopt.Scaled stretches distances
    safe_length = 1e15  # a longer step needs care
    tolerance = 1e-4  # and so does a larger violation

    @abstractmethod
    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian gradient at x for the Euclidean gradient u."""

    @abstractmethod
    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        """R_x(u), for a tangent u."""

    @abstractmethod
    def violation(self, x: Tensor) -> Tensor:
        """Numbers that are all 0 when x lies on the manifold."""

    @abstractmethod
    def nearest(self, x: Tensor) -> Tensor:
        """The projection of any finite x onto the manifold."""

    def curvature(self) -> float:
        """For the compiled kernel."""
        return 0.0

    def check(self, x: Tensor) -> None:  # noqa: B027
        """Raises a ValueError for a point from which no step can be taken."""

    def retract_for_search(self, x: Tensor, u: Tensor) -> Tensor:
        """R_x(u) for a line search, which checks the result itself and needs R_x(0) = x."""
        return self.retract(x, u)

    def covector(self, x: Tensor, u: Tensor) -> Tensor:
        """A Euclidean gradient u, without the part that no tangent vector feels."""
        return self.gradient(x, u)

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        """As `retract`, for a u that need not be tangent."""
        return self.retract(x, self.gradient(x, u), careful)

    def orthogonalised(self, u: Tensor, like: Tensor) -> Tensor:
        """About the polar factor of u, with the norm of `like`. Only Stiefel has one."""
        return like

    def retract_with(self, x: Tensor, u: Tensor, v: Tensor, careful: bool) -> tuple[Tensor, Tensor]:
        """R_x(u), and v carried there."""
        moved = self.retract(x, u, careful)
        return moved, self.gradient(moved, v)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        return self.gradient(end, v)

    def carried(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        """The average force after a move. Where each step is projected, it can stay as it is."""
        return v

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of a displacement u that is tangent at x."""
        return self.gradient(x, u)

    def way_to(self, x: Tensor, goal: Tensor) -> Tensor:
        """A tangent vector at x that points to a near goal, and is about as long as the way."""
        return self.tangent(x, goal - x)

    def smallest_entry(self, shape: tuple[int, ...]) -> float:
        """What the entries of a parameter that starts near 0 can be expected to grow to."""
        return 0.0 if self.compact else _SMALLEST_ENTRY

    def fastest(self, shape: tuple[int, ...]) -> float:
        """The longest step size that the defaults may take, over the distance from the start."""
        return math.inf

    def longest_step(self, shape: tuple[int, ...]) -> float:
        """The norm of a whole parameter's step, beyond which it needs care."""
        return self.safe_length

    def distance(self, x: Tensor) -> Tensor:
        """The largest error in the constraints. It may cost more than `violation`."""
        return self.violation(x).abs().max()

    def squares(self, x: Tensor, u: Tensor) -> Tensor:
        """Each entry's share of u's squared norm at x."""
        return u.abs().square() if u.is_complex() else u.square()

    def measure_gain(self, x: Tensor) -> Tensor | None:
        """`gain` at x, for a geometry where it varies."""
        return None

    def at_limit(self, x: Tensor) -> Tensor | None:
        """Flags for the points that their dtype lets go no farther, in a space that has such."""
        return None

    def axes(self, ndim: int) -> tuple[Axes, Axes]:
        """The axes along which a unit vector runs, and those that number orthogonal ones."""
        return (), ()
