"""L-BFGS's inverse Hessian in its compact form (Byrd, Nocedal and Schnabel)."""

from collections.abc import Callable

import torch
from torch import Tensor

# More pairs save evaluations, but cost more time than that once they outgrow the cache.
_MOST_PAIRS, _USUAL_PAIRS, _FEWEST_PAIRS = 128, 32, 8
_CACHED_NUMBERS, _MOST_NUMBERS = 2**17, 2**25  # in the steps


class Memory:
    """The last steps S and changes of gradient Y, in a ring.

    It keeps the inverse of R, the upper triangle of S Y'. Dropping the oldest pair only clears a
    row of that, and a new one adds a column, so the order of the rows never matters.

    Reading the pairs is most of its time, so they are in float32, and scaled to fit its range.
    """

    def __init__(self, like: Tensor) -> None:
        pairs = min(max(_CACHED_NUMBERS // len(like), _USUAL_PAIRS), _MOST_PAIRS)
        pairs = max(min(pairs, _MOST_NUMBERS // len(like)), _FEWEST_PAIRS)
        like = like.new_empty(len(like), dtype=torch.float32)
        self._steps, self._changes = like.new_zeros(2, pairs, len(like))
        self._inverse = like.new_zeros(pairs, pairs)
        self._steps_t, self._changes_t = self._steps.T, self._changes.T
        self._inverse_t = self._inverse.T
        # Indexing costs as much as the arithmetic.
        tables = (self._steps, self._changes, self._inverse, self._inverse_t)
        self._rows = list(zip(*tables, self._inverse.diagonal()))
        self.pairs, self.scale = 0, 1.0

    def clear(self, scale: float) -> None:
        self._inverse.zero_()
        self.pairs, self.scale = 0, scale

    def add(self, step: Tensor, change: Tensor, curvature: float, scale: float) -> None:
        """`curvature` is <step, change>. `scale` multiplies the first guess from now on."""
        own_step, own_change, row, column, corner = self._rows[self.pairs % len(self._rows)]
        factor = curvature**-0.5  # a pair means the same at any length
        torch.mul(step, factor, out=own_step), torch.mul(change, factor, out=own_change)
        row.zero_()  # the oldest pair's column has nothing else left
        torch.neg(self._inverse.mv(self._steps.mv(own_change)), out=column)
        corner.fill_(1)
        self.pairs, self.scale = self.pairs + 1, scale

    def direction(self, gradient: Tensor, guess: Callable[[Tensor], Tensor]) -> Tensor:
        """-H gradient, where H starts from the linear map `guess`."""
        rough = gradient.float()
        first = self._inverse.mv(self._steps.mv(rough))
        rest = guess(rough.addmv(self._changes_t, first, alpha=-1))
        second = first.addmv_(self._changes, rest, alpha=-self.scale)
        found = rest.addmv_(self._steps_t, self._inverse_t.mv(second), beta=-self.scale, alpha=-1)
        return found.to(gradient.dtype)
