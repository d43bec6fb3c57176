"""A block's step, worked out as far as it can be without changing anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ._blocks import Block
from ._tensors import to_host


@dataclass(slots=True)
class Proposal:
    block: Block
    x: Tensor
    direction: Tensor  # the paper's G
    memory: Tensor | None  # the estimator's next state
    splits: list[tuple[Tensor, Tensor]]  # for each term, the next y and the present multiplier
    rhos: list[float]
    sizes: dict[str, Tensor]  # each holds one norm per parameter
    read: dict[str, list[float]] = field(default_factory=dict)  # the sizes, on the host
    step_sizes: list[float] = field(default_factory=list)

    def force(self, index: int) -> float:
        """The joint size of one parameter's gradient and of the penalty's pull on it."""
        pull = self.read.get("pull")
        gradient = self.read["gradient"][index]
        return gradient if pull is None else math.hypot(gradient, pull[index])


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
