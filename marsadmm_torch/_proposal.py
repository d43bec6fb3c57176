"""A block's step, worked out as far as it can be without changing anything."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ._blocks import Block
from ._tensors import Coefficient

# Slowly changing quantities are sampled, more often at first. The period is prime so that it does
# not keep meeting the same batches of a short cycle.
_PERIOD = 11
_FIRST_SAMPLES = {1: 1, 2: 1, 3: 1, 5: 2, 7: 2, 11: 4, 16: 5, 22: 6}

Split = tuple[Tensor, Tensor]  # for one term: the next y, and the present multiplier


def sample_span(step: int) -> int:
    """How many steps a sample taken at this one stands for; 0 if none is due."""
    return _FIRST_SAMPLES.get(step, 0 if step % _PERIOD else _PERIOD)


@dataclass(slots=True)
class Proposal:
    block: Block
    x: Tensor
    direction: Tensor  # the paper's G
    memory: Tensor | None  # the estimator's next state
    splits: list[Split]
    rhos: list[float]
    # One norm per parameter under each name: a tensor, until read_sizes makes it a list.
    sizes: dict[str, Any]
    # Filled in by the rule.
    etas: Sequence[float] = ()
    beta: Coefficient = 0.0
    gaps: list[Tensor] = field(default_factory=list)  # A x - y for each term, once x has moved


def read_sizes(proposals: Sequence[Proposal], extra: list[Tensor]) -> list[float]:
    """Bring all `sizes` to the host and return the scalars `extra`: the step's one wait."""
    tensors = extra.copy()
    for proposal in proposals:
        tensors += proposal.sizes.values()
    if len(tensors) == 1:
        values = tensors[0].tolist() if tensors[0].ndim else [tensors[0].item()]
    else:
        device = tensors[0].device
        values = torch.hstack([t if t.device == device else t.to(device) for t in tensors]).tolist()
    start = len(extra)
    for proposal in proposals:
        count = len(proposal.block.params)
        for name in proposal.sizes:
            proposal.sizes[name] = values[start : start + count]
            start += count
    return values[: len(extra)]
