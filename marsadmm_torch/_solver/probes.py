"""The sizes of the derivatives at a point, entry by entry, from a few random directions."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import torch
from torch import Tensor

from .lagrangian import Lagrangian

_SEED = 726_413  # with a usual one, the first probe would be the user's own first draw
_PROBES, _FINE_PROBES = 4, 16  # a count compares entries, and so needs their units more exactly
_TRIES = 3
_FAR = 0.1  # of a move: so far away, a row's curvature shows
_FLAT, _FLATTEST = 10.0, 1e3  # that far, a row changes by so many times what its derivative says


class Probes:
    """Of f and c at x. It takes an evaluation for each direction, and up to three more.

    Attributes:
        gradient: f's, at x.
        bending: The typical change in that if x moved at random by `lengths`, to first order. It
            comes from moves that are `share` times as long.
        turning: The same for c'(x)' pull, if a pull is given.
    """

    def __init__(
        self,
        problem: Lagrangian,
        x: Tensor,
        lengths: Tensor,
        share: float,
        pull: Tensor | None = None,
    ) -> None:
        self._problem, self._generator = problem, torch.Generator().manual_seed(_SEED)
        self._count = _FINE_PROBES if problem.rows.ramp.has_counts else _PROBES
        self.loss, here = self._sample(x, pull)
        totals, count = [torch.zeros_like(own) for own in here], 0
        for signs in self._signs(x):
            move = problem.space.tangent(x, signs * lengths)
            if slopes := self._derivatives(x, move, share, pull, here):
                count += 1
                for total, slope in zip(totals, slopes):
                    total.hypot_(slope.nan_to_num_(0.0, 0.0, 0.0))
        self.gradient, self.c = here[:2]
        self.bending, self._slopes, *turning = (own.div_(math.sqrt(count or 1)) for own in totals)
        self.turning = turning[0] if turning else None
        self._far, self._outputs = None, []
        if problem.rows.has_maps:
            self._far = problem.image_after(x, _FAR * move)
            self._outputs = problem.forward(x, has_loss=False)[1]

    def reaches(self, most: Tensor) -> Tensor:
        """The typical change in each row for such a move.

        Where a row's derivative vanishes, as that of |x|^2 does at 0, its curvature counts instead,
        but only up to `most`.
        """
        if self._far is None:
            return self._slopes
        far = ((self._far - self.c).abs() / _FAR).nan_to_num(0.0, 0.0)
        most = torch.where(self._slopes > 0, most.minimum(_FLATTEST * self._slopes), most)
        return (far.minimum(most) * (far > _FLAT * self._slopes)).maximum(self._slopes)

    def force(self, pull: Tensor) -> Tensor:
        """c'(x)' pull. Like `typical_force`, it must come before the next evaluation."""
        return self._problem.backward(None, self._outputs, pull, keep=True)

    def typical_force(self, pull: Tensor) -> Tensor:
        """As `force`, with random signs in place of those that may cancel."""
        rows = self._problem.rows
        found = rows.onto_entries(pull.abs())
        if rows.has_maps and (rest := pull * ~rows.is_direct).any():
            found = found + _typical((self.force(own * rest) for own in self._signs(rest)), found)
        return found

    def _signs(self, like: Tensor) -> Iterator[Tensor]:
        """Their sizes vary, since sums of few signs are often exactly 0."""
        for _ in range(self._count):
            u = torch.rand(len(like), generator=self._generator, device="cpu").sub_(0.5)
            yield u.sign().mul_(0.5).add_(u, alpha=1.9).to(like)

    def _sample(self, x: Tensor, pull: Tensor | None) -> tuple[float, list[Tensor]]:
        """The loss, and a list of its gradient, c and, if there is a pull, c'(x)' pull."""
        problem = self._problem
        loss, outputs = problem.forward(x)
        force = [] if pull is None else [problem.backward(None, outputs, pull, keep=True)]
        return loss.item(), [problem.backward(loss, [], None), problem.image(outputs), *force]

    def _derivatives(
        self, x: Tensor, move: Tensor, share: float, pull: Tensor | None, here: list[Tensor]
    ) -> list[Tensor]:
        """Those of a sample along the move. There are none if no point nearby is in the domain."""
        found = []
        for _ in range(_TRIES):
            with suppress(torch.linalg.LinAlgError):
                there = self._sample(self._problem.space.retract(x, share * move), pull)[1]
                found = [(new - old).div_(share) for new, old in zip(there, here)]
                if math.isfinite(there[0].sum() + there[1].sum()):
                    break
            share /= -30  # the domain ends nearby
        return found


def _typical(samples: Iterable[Tensor], like: Tensor) -> Tensor:
    """Their root mean square, with no overflow. What is not finite counts as 0."""
    total, count = torch.zeros_like(like), 1
    for count, sample in enumerate(samples, 1):  # noqa: B007
        total.hypot_(sample.nan_to_num(0.0, 0.0, 0.0))
    return total / math.sqrt(count)
