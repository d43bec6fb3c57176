"""A block's step, worked out as far as it can be without changing anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ._blocks import Block
from ._tensors import to_host


class Split(NamedTuple):
    """One term's share of a proposal."""

    auxiliary: Tensor  # the next y
    dual: Tensor  # the present multiplier
    factor: float  # of rho and beta
    pull: str  # the key in `sizes` of |A'(A x - y - lambda / rho)|


@dataclass(slots=True)
class Proposal:
    block: Block
    x: Tensor
    direction: Tensor  # the paper's G
    memory: Tensor | None  # the estimator's next state
    splits: list[Split]
    rhos: list[float]
    sizes: dict[str, Tensor]  # each holds one norm per parameter
    read: dict[str, list[float]] = field(default_factory=dict)  # the sizes, on the host
    step_sizes: list[float] = field(default_factory=list)

    def force(self, index: int) -> float:
        """The joint size of one parameter's tangent gradient and of the penalties' pulls on it."""
        size = self.read["gradient"][index] * self.block.states[index].get("tangent_share", 1.0)
        for split in self.splits:
            size = math.hypot(size, self.rhos[index] * split.factor * self.read[split.pull][index])
        return size


def read_sizes(proposals: Sequence[Proposal], extra: Sequence[Tensor]) -> list[float]:
    """Fill in every `read`, and return the scalars `extra`: the step's one wait for the device."""
    values = to_host([*extra, *[size for p in proposals for size in p.sizes.values()]])
    start = len(extra)
    for proposal in proposals:
        count = len(proposal.block.params)
        for name in proposal.sizes:
            proposal.read[name] = values[start : start + count]
            start += count
    return values[: len(extra)]
