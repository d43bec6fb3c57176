"""Finds one point with the structure of all terms, where pinning entries is not enough.

Each y has a subgradient m, and g(c) - <m, c> is least on all that shares y's structure: its zeros,
rank, ties or face. The sum of those is minimised, with a weak pull to the centre. Unlike a
projection on all those sets, that has a solution even where the terms disagree.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import geoopt
import torch
from torch import Tensor

from .._penalties.traits import stated
from .._solver.lagrangian import Lagrangian, Split, Stop
from .._solver.rounds import Solver
from .._solver.space import Space
from .wishes import Wish

_WEAKNESS = 1e-2  # of the pull to the centre, in units of rho
_FIRMNESS = 10.0
_EVALUATIONS = 2000


class _Tilted:
    """g(c) - <m, c>. For a concave g that would fall away from y, so its kinks are held instead."""

    def __init__(self, wish: Wish) -> None:
        self.wish, self.tilt = wish, wish.subgradient() if wish.subgradient else 0.0
        is_concave = stated(wish.penalty, "is_convex") is False and not wish.is_constraint
        self.kinks = wish.kinks() if is_concave else None

    def prox(self, u: Tensor, step: float) -> Tensor:
        if self.kinks is not None:
            return torch.where(self.kinks, self.wish.y, u)
        return self.wish.prox(u + step * self.tilt, step)


def reconciled(
    manifold: geoopt.Manifold, centre: Tensor, wishes: Sequence[Wish], rho: float
) -> tuple[Tensor, list[Wish]]:
    """A point of the manifold, and for each term the y that is to be its image."""
    with torch.inference_mode(False), torch.enable_grad():
        z = geoopt.ManifoldParameter(centre.clone(memory_format=torch.contiguous_format), manifold)
        space, anchor, weight = Space([z]), centre.clone(), _WEAKNESS * (rho or 1.0) / 2
        splits = [
            Split(
                own.name,
                _Tilted(own),
                partial(own.operator.traced, z),
                own.is_constraint,
                torch.zeros_like(own.y),
            )
            for own in wishes
        ]
        problem = Lagrangian(
            space, lambda: weight * (z - anchor).abs().square().sum(), splits, _EVALUATIONS
        )
        if (best := problem.at(space.nearest(space.read()))) is None:
            return centre, list(wishes)
        solver, least = Solver(problem, best, space.eps, _FIRMNESS), torch.inf
        with suppress(Stop):  # the caller measures what is left
            for progress in solver.rounds():
                if progress.gap() < least:
                    best, least = solver.point, progress.gap()
                if least <= space.eps:
                    break
        space.write(best.x)
    return z.detach(), [own._replace(y=image.y) for own, image in zip(wishes, best.images)]
