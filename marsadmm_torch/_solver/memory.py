"""L-BFGS's inverse Hessian."""

from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._kernels import solver as compiled
from .lagrangian import Point

# More pairs save evaluations, but cost more time than that as they outgrow each of the caches.
_MOST_PAIRS, _USUAL_PAIRS, _FEWEST_PAIRS = 128, 48, 16
_CACHED_NUMBERS, _MOST_NUMBERS = 2**17, 2**20  # in the steps


class FirstGuess(Protocol):
    """Of the inverse Hessian."""

    diagonal: Tensor | None  # if it is no more than that
    has_scale: bool  # if not, the last pair gives it one

    def solve(self, u: Tensor) -> Tensor: ...


def memory_for(like: Tensor, dtype: torch.dtype = torch.float32) -> "Memory":
    """Reading the pairs is most of its time, so by default they are in float32, scaled to fit."""
    return (_Compiled if compiled.takes(len(like), like.device) else Memory)(like, dtype)


class Memory:
    """The last steps S and changes of gradient Y, in a ring.

    The two loops would take torch too many calls. So it uses the compact form of Byrd, Nocedal and
    Schnabel, and keeps the inverse of R, the upper triangle of S Y'. Dropping the oldest pair only
    clears a row of that, and a new one adds a column, so the order of the rows never matters.
    """

    def __init__(self, like: Tensor, dtype: torch.dtype) -> None:
        pairs = min(max(_CACHED_NUMBERS // len(like), _USUAL_PAIRS), _MOST_PAIRS)
        pairs = max(min(pairs, _MOST_NUMBERS // len(like)), _FEWEST_PAIRS)
        self._steps, self._changes = like.new_zeros(2, pairs, len(like), dtype=dtype)
        self._inverse = like.new_zeros(pairs, pairs, dtype=dtype)
        self.pairs, self._scale = 0, 1.0

    def clear(self) -> None:
        self._inverse.zero_()
        self.pairs, self._scale = 0, 1.0

    def learn(self, start: Point, end: Point, guess: FirstGuess) -> None:
        """From a step, unless the curvature along it is not positive."""
        step, change = end.x - start.x, end.gradient - start.gradient
        curvature = step.dot(change).item()
        square = curvature if guess.has_scale else change.dot(guess.solve(change)).item()
        if curvature > 0 and square > 0:
            place, factor = self.pairs % len(self._steps), curvature**-0.5  # any length will do
            torch.mul(step, factor, out=self._steps[place])
            torch.mul(change, factor, out=self._changes[place])
            self._placed(place)
            self.pairs, self._scale = self.pairs + 1, curvature / square

    def direction(
        self, gradient: Tensor, guess: FirstGuess, weights: Tensor
    ) -> tuple[Tensor, float, float]:
        """-H gradient, the slope along it, and its length under those weights."""
        found = self._times(gradient.to(self._steps.dtype).neg(), guess).to(gradient.dtype)
        slope, length = torch.stack([found.dot(gradient), vector_norm(found * weights)]).tolist()
        return found, slope, length

    def _placed(self, place: int) -> None:
        self._inverse[place] = 0  # the oldest pair's column has nothing else left
        self._inverse[:, place] = -self._inverse.mv(self._steps.mv(self._changes[place]))
        self._inverse[place, place].fill_(1)

    def _times(self, u: Tensor, guess: FirstGuess) -> Tensor:
        """It overwrites u."""
        first = self._inverse.mv(self._steps.mv(u))
        rest = guess.solve(u.addmv_(self._changes.T, first, alpha=-1))
        second = self._inverse.T.mv(first.addmv_(self._changes, rest, alpha=-self._scale))
        return rest.addmv_(self._steps.T, second, beta=self._scale)


class _Compiled(Memory):
    """With the two loops. For a diagonal guess, each method is one call."""

    def __init__(self, like: Tensor, dtype: torch.dtype) -> None:
        super().__init__(like, dtype)
        self._ring = compiled.held(self._steps, self._changes, self._inverse[0].clone())
        self._shape = (len(like), len(self._steps))

    def learn(self, start: Point, end: Point, guess: FirstGuess) -> None:
        if guess.diagonal is None:
            return super().learn(start, end, guess)
        operands = (guess.diagonal, start.x, end.x, start.gradient, end.gradient)
        sizes = (self.pairs, *self._shape)
        curvature, square = compiled.call(compiled.LEARN, sizes, self._ring[:2], *operands)
        if curvature > 0 and square > 0:
            self.pairs, self._scale = self.pairs + 1, curvature / square

    def direction(
        self, gradient: Tensor, guess: FirstGuess, weights: Tensor
    ) -> tuple[Tensor, float, float]:
        if guess.diagonal is None:
            return super().direction(gradient, guess, weights)
        operands = (guess.diagonal, gradient, weights, found := torch.empty_like(gradient))
        sizes = (self.pairs, *self._shape)
        sums = compiled.call(compiled.DIRECTION, sizes, self._ring, *operands, scale=self._scale)
        return found, sums[0], sums[1] ** 0.5

    def _placed(self, place: int) -> None:
        """The loops need no more than the pairs."""

    def _times(self, u: Tensor, guess: FirstGuess) -> Tensor:
        sizes = (self.pairs, *self._shape)
        compiled.call(compiled.FIRST_LOOP, sizes, self._ring, u)
        compiled.call(compiled.SECOND_LOOP, sizes, self._ring, u := guess.solve(u) * self._scale)
        return u
