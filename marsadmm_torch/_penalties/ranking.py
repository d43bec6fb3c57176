"""How a count of zeros ranks entries in training."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

# Of the mean square gradient. Without noise, the squares of settled entries say nothing.
DAMPING = 0.01


class Ranking(NamedTuple):
    """The sizes are formula(*tensors), entry by entry, so that any part can be had alone."""

    tensors: tuple[Tensor, ...]
    formula: Callable[..., Tensor]

    def sizes(self) -> Tensor:
        return self.formula(*self.tensors)

    def within(self, flags: Tensor) -> "Ranking":
        return Ranking((*self.tensors, flags), lambda *own: self.formula(*own[:-1]).mul_(own[-1]))


def metric(squares: Tensor, power: float, missed: float = 0.0) -> Tensor:
    """The squares stand in for the loss's curvature, so (x * metric)^2 is the loss in an entry."""
    return (squares + (DAMPING * power + missed or 1.0)).sqrt_()


def by_loss(
    x: Tensor,
    squares: Tensor,
    power: float,
    force: Tensor | None = None,
    ahead: float = 0.0,
    missed: float = 0.0,
) -> Ranking:
    """x in that metric, after a scaled step of `ahead` against the force."""
    if force is None or not ahead:
        return Ranking((x, squares), lambda x, s: metric(s, power, missed).mul_(x))
    return Ranking(
        (x, squares, force), lambda x, s, v: metric(s, power, missed).mul_(x).sub_(v, alpha=ahead)
    )


def evenly_by_loss(x: Tensor, power: float) -> Ranking:
    """Where orthogonality ties the entries together, their squares are mostly the constraint's."""
    return Ranking((x,), lambda x: x * (power**0.5 or 1.0))


def by_size(x: Tensor, force: Tensor | None = None, ahead: float = 0.0) -> Ranking:
    if force is None:
        return Ranking((x,), Tensor.clone)
    return Ranking((x, force), lambda x, v: x.sub(v, alpha=ahead))
