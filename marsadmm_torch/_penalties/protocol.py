"""What a penalty can say of itself."""

from typing import Any, Protocol

from torch import Size, Tensor


class Penalty(Protocol):
    """A function g that is known by its prox. Nothing else is required, not even this base class.

    The other members are optional, and None means "not stated". A penalty that states
    `is_constraint` also promises that `prox` leaves u as it is, and takes a tensor as its step.

    Attributes:
        is_constraint: Whether g is 0 on a set and infinite outside it.
        is_convex: Whether g is convex.

    Example:
        >>> class Ball(Penalty):
        ...     is_constraint = is_convex = True
        ...
        ...     def prox(self, u, step):
        ...         return u / u.norm().clamp_min(1)
        >>> optimizer = MARSADMM(model.parameters(), penalty=Ball())
    """

    is_constraint: bool | None = None
    is_convex: bool | None = None

    def prox(self, u: Tensor, step: Any) -> Tensor:
        """The z that minimises g(z) + |z - u|^2 / (2 step). The step may be 0."""

    def slope(self, shape: Size, entry: float) -> float | None:
        """A subgradient's root mean square, at a u of that shape with entries of that size."""
        return None

    def separates(self, dim: int, ndim: int) -> bool | None:
        """Whether g is a sum over the slices `u.select(dim, i)`. `dim` is not negative.

        A shard of u then takes its own prox, with tensor attributes cut as u is.
        """
        return None

    def kinks(self, y: Tensor) -> Tensor | None:
        """Flags for the entries of a prox's result y whose exact values are its whole structure.

        None if the structure ties entries together, as a rank or a sum does.
        """
        return None

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"
