"""The sizes of the derivatives at a point, entry by entry, from a few random directions."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .lagrangian import Lagrangian

_SEED = 726_413  # with a usual one, the first probe would be the user's own first draw
_PROBES, _FINE_PROBES = 4, 16  # a count compares entries, and so needs their units more exactly
_TRIES = 3
_FAR = 0.1  # of a move: so far away, a row's curvature shows
_FLAT, _FLATTEST = 10.0, 1e3  # that far, a row changes by so many times what its derivative says


class _Sample(NamedTuple):
    share: float  # of the move
    gradient: Tensor
    c: Tensor
    force: Tensor


class Probes:
    """Of f and c at x. It takes an evaluation for each direction, and one or two more.

    Attributes:
        gradient: f's, at x.
        bending: The typical change in that if x moved at random by `lengths`, to first order. It
            comes from moves that are `share` times as long.
        turning: The same for c'(x)' pull.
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
        samples: list[_Sample] = []
        for signs in self._signs(x):
            move = problem.space.tangent(x, signs * lengths)
            samples += filter(None, [self._nearby(x, move, share, pull)])
        self._far = self._afar(x, _FAR * move) if problem.rows.has_maps else None
        self._loss, self._outputs = problem.forward(x)
        self.loss, self.c = self._loss.item(), problem.image(self._outputs)
        self.gradient = problem.backward(self._loss, [], None, keep=True)
        force = problem.backward(None, self._outputs, pull, keep=True)
        self.bending = _typical(((own.gradient - self.gradient) / own.share for own in samples), x)
        turns = ((own.force - force) / own.share for own in samples if pull is not None)
        self.turning = _typical(turns, x)
        self._slopes = _typical(((own.c - self.c) / own.share for own in samples), self.c)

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

    def _nearby(self, x: Tensor, move: Tensor, share: float, pull: Tensor | None) -> _Sample | None:
        problem, found = self._problem, None
        for _ in range(_TRIES):
            try:
                loss, outputs = problem.forward(problem.space.retract(x, share * move))
                force = problem.backward(None, outputs, pull, keep=True)
                gradient, c = problem.backward(loss, [], None), problem.image(outputs)
                found = _Sample(share, gradient, c, force)
                if math.isfinite(gradient.sum() + c.sum()):
                    break
            except torch.linalg.LinAlgError:
                pass
            share /= -30  # the domain ends nearby
        return found

    def _afar(self, x: Tensor, move: Tensor) -> Tensor | None:
        problem = self._problem
        try:
            return problem.image(problem.forward(problem.space.retract(x, move), has_loss=False)[1])
        except (ValueError, torch.linalg.LinAlgError):  # it is outside the domain
            return None


def _typical(samples: Iterable[Tensor], like: Tensor) -> Tensor:
    """Their root mean square, with no overflow. What is not finite counts as 0."""
    total, count = torch.zeros_like(like), 1
    for count, sample in enumerate(samples, 1):  # noqa: B007
        total.hypot_(sample.nan_to_num(0.0, 0.0, 0.0))
    return total / math.sqrt(count)
