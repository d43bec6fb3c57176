"""The entries of all terms' arguments as one real vector of rows, and the prox on that."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._penalties.counts import Count
from .._penalties.traits import asked, takes_steps_by_slice
from .._structure.split import Split
from .flat import Flat
from .ramp import Ramp
from .space import Space

Steps = list[Any]  # for each term a number, or a tensor that broadcasts over its argument
Envelope = Callable[[Tensor], tuple[Tensor, Tensor, float, float]]


class Rows(Flat):
    """Rows that a term treats apart may have steps of their own. The others are tied.

    Attributes:
        is_direct: Flags for the rows that are entries of x.
        places: For each of those, where in x it is.
        is_x: Whether the rows are just x.
        is_entrywise: Flags for the rows in which the derivative of the prox is diagonal.
    """

    def __init__(self, splits: Sequence[Split], space: Space) -> None:
        super().__init__([split.y for split in splits], space.dtype, space.device)
        self.splits, self._space = splits, space
        self._tied = [_tied_dims(split) for split in splits]
        starts = dict(zip(map(id, space.params), accumulate(space.lengths, initial=0)))
        firsts = [starts.get(id(split.param)) if split.is_direct else None for split in splits]
        direct = [first is not None for first in firsts]
        self.has_direct, self.has_maps = any(direct), bool(self.size) and not all(direct)
        self.has_constraints = bool(self.size) and any(split.is_constraint for split in splits)
        self.ramp = Ramp(splits)
        self.is_direct = self.flags(direct)
        self.is_set = self.flags([split.is_set for split in splits])
        self.is_convex = self.flags([split.is_convex for split in splits])
        self.is_constraint = self.flags([split.is_constraint for split in splits])
        pairs = zip(splits, self._tied)
        self.is_entrywise = self.flags([not (dims or own.y.is_complex()) for own, dims in pairs])
        self._has_ties = not self.is_entrywise.all()
        places = [torch.arange(n, device="cpu") + (at or 0) for n, at in zip(self.lengths, firsts)]
        self.places = torch.cat(places or [torch.arange(0)]).to(self.device) * self.is_direct
        self.is_x = firsts == list(starts.values())

    def reread(self) -> None:
        """After the user may have changed a weight or a bound."""

    def widths(self) -> Tensor:
        """For each entry of x, that of the narrowest box that it is in."""
        found = self._space.full(math.inf)
        for split, places in zip(self.splits, self.cut(self.places)):
            if split.is_direct and split.is_box() and split.param.requires_grad:
                far = torch.full_like(split.y, torch.finfo(split.y.dtype).max)
                own = (split.prox(far, 0.0) - split.prox(-far, 0.0)).ravel().to(found)
                found[places] = found[places].minimum(own.where(own > 0, math.inf))
        return found

    def onto_entries(self, u: Tensor) -> Tensor:
        """For each entry of x, the sum of u over the direct rows that it is."""
        if self.is_x:
            return u
        found = self._space.full(0.0)
        return found.index_add_(0, self.places, u * self.is_direct) if self.has_direct else found

    def tied(self, sizes: Tensor) -> Tensor:
        """The root mean square over each set of rows that must share a step."""
        if not self._has_ties:
            return sizes
        found = []
        for dims, own in zip(self._tied, self._real_parts(sizes)):
            norm = vector_norm(own, dim=[*dims, -1], keepdim=True)
            found.append((norm * (norm.numel() / (own.numel() or 1)) ** 0.5).expand_as(own).ravel())
        return torch.cat(found)

    def levelled(self, firmness: Tensor) -> Tensor:
        """Each count's rows take their largest. It ranks them by rho, and must favour none."""
        if not self.ramp.has_counts:
            return firmness
        firmness = firmness.clone()
        for split, part in zip(self.splits, self.cut(firmness)):
            if isinstance(split.penalty, Count) and len(part):
                part.fill_(part.max())
        return firmness

    def steps(self, tied: Tensor) -> Steps:
        """A step for each row, in the form that the terms take."""
        found: Steps = []
        for dims, own in zip(self._tied, self._real_parts(tied)):
            if len(dims) == own.ndim - 1 or not own.numel():
                found.append(own.ravel()[0].item() if own.numel() else 1.0)
            else:
                found.append(
                    own[(*(slice(1 if d in dims else None) for d in range(own.ndim - 1)), 0)]
                )
        return found

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        return self.joined(list(map(self._prox, self.splits, self.parts(u), steps)))

    def prox_and_rest(self, u: Tensor, steps: Steps) -> tuple[Tensor, Tensor]:
        """The rest is u less its prox."""
        y = self.prox(u, steps)
        return y, u - y

    def envelope(self, offset: Tensor, rho: Tensor, steps: Steps) -> Envelope:
        """The function from c to y, the pull, the value but for a constant, and the ascent."""

        def at(c: Tensor) -> tuple[Tensor, Tensor, float, float]:
            y, rest = self.prox_and_rest(c + offset, steps)
            pull, gap = rest * rho, c - y
            value = pull.dot(rest).item() / 2 + float(self.value(y))
            return y, pull, value, gap.dot(gap * rho).item()

        return at

    def projected(self, c: Tensor) -> Tensor:
        """The nearest point that meets the constraints."""
        if not self.has_constraints:
            return c
        parts = zip(self.splits, self.parts(c))
        return self.joined([own.prox(u, 0.0) if own.is_constraint else u for own, u in parts])

    def value(self, y: Tensor) -> Any:
        """The sum over the terms whose g has a value. It may still be on the device."""
        found: Any = None
        for split, part in zip(self.splits, self.parts(y)):
            if split.has_value and not split.is_set:
                own = split.penalty(part)
                own = own if split.weight == 1 else split.weight * own
                found = own if found is None else found + own
        return 0.0 if found is None else found

    def kinks(self, y: Tensor) -> Tensor:
        """Flags for the rows that their term holds at a kink."""
        found = []
        for split, part in zip(self.splits, self.parts(y)):
            flags = asked(split.penalty, "kinks", part)
            if flags is None:  # its structure ties all of its rows together
                flags = torch.ones_like(part.real)
            flags = flags.to(self.dtype)
            found.append(torch.complex(flags, flags) if part.is_complex() else flags)
        return self.joined(found) > 0

    def _prox(self, split: Split, u: Tensor, step: Any) -> Tensor:
        if not split.is_set:
            return split.prox(u, step)
        if isinstance(split.penalty, Count):  # it keeps what would cost most, whatever the units
            return torch.where(split.penalty.support(u * step**-0.5, self.ramp.progress), u, 0.0)
        return split.prox(u, 1.0)

    def _real_parts(self, u: Tensor) -> list[Tensor]:
        """Each term's rows in its shape, with a last dimension for a real and an imaginary part."""
        pairs = zip(self.splits, self.cut(u))
        return [own.view(*split.y.shape, 1 + split.y.is_complex()) for split, own in pairs]


def _tied_dims(split: Split) -> list[int]:
    """Those along which the rows share a step."""
    if isinstance(split.penalty, Count):
        return []
    has_own_steps = split.is_set or takes_steps_by_slice(split.penalty)
    return split.joint_dims() if has_own_steps else list(range(split.y.ndim))
