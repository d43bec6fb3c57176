"""L-BFGS's inverse Hessian."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._kernels import solver as compiled

# More pairs save evaluations, but cost more time than that once they outgrow the cache.
_MOST_PAIRS, _USUAL_PAIRS, _FEWEST_PAIRS = 128, 48, 8
_CACHED_NUMBERS, _MOST_NUMBERS = 2**17, 2**25  # in the steps


class Memory:
    """The last steps S and changes of gradient Y, in a ring.

    The two loops would take torch too many calls. So where they are not compiled, it uses the
    compact form of Byrd, Nocedal and Schnabel, and keeps the inverse of R, the upper triangle of
    S Y'. Dropping the oldest pair only clears a row of that, and a new one adds a column, so the
    order of the rows never matters.

    Reading the pairs is most of its time, so by default they are in float32, scaled to fit.
    """

    def __init__(self, like: Tensor, dtype: torch.dtype = torch.float32) -> None:
        pairs = min(max(_CACHED_NUMBERS // len(like), _USUAL_PAIRS), _MOST_PAIRS)
        pairs = max(min(pairs, _MOST_NUMBERS // len(like)), _FEWEST_PAIRS)
        self._steps, self._changes = like.new_zeros(2, pairs, len(like), dtype=dtype)
        self._inverse = like.new_zeros(pairs, pairs, dtype=dtype)
        is_compiled = compiled.takes(len(like), like.device)
        self._loops = compiled.Loops(self._steps, self._changes) if is_compiled else None
        self._rows = list(zip(self._steps, self._changes))  # indexing costs as much as arithmetic
        self.pairs, self._scale = 0, 1.0

    def clear(self) -> None:
        self._inverse.zero_()
        self.pairs, self._scale = 0, 1.0

    def add(self, step: Tensor, change: Tensor, curvature: float, scale: float) -> None:
        """`curvature` is <step, change>. `scale` multiplies the first guess from now on."""
        place, factor = self.pairs % len(self._rows), curvature**-0.5  # any length means the same
        own_step, own_change = self._rows[place]
        torch.mul(step, factor, out=own_step), torch.mul(change, factor, out=own_change)
        self.pairs, self._scale = self.pairs + 1, scale
        if not self._loops:
            self._inverse[place] = 0  # the oldest pair's column has nothing else left
            self._inverse[:, place] = -self._inverse.mv(self._steps.mv(own_change))
            self._inverse[place, place].fill_(1)

    def direction(self, gradient: Tensor, guess: Callable[[Tensor], Tensor]) -> Tensor:
        """-H gradient, where H starts from the linear map `guess`."""
        u = gradient.to(self._steps.dtype).neg()
        if self._loops:
            rest = guess(self._loops.run(compiled.FIRST_LOOP, self.pairs, u)).mul_(self._scale)
            return self._loops.run(compiled.SECOND_LOOP, self.pairs, rest).to(gradient.dtype)
        first = self._inverse.mv(self._steps.mv(u))
        rest = guess(u.addmv_(self._changes.T, first, alpha=-1))
        second = self._inverse.T.mv(first.addmv_(self._changes, rest, alpha=-self._scale))
        return rest.addmv_(self._steps.T, second, beta=self._scale).to(gradient.dtype)
