"""Makes finite differences exactly 0 in one pass. A solver needs a step for each entry across."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._operators import FiniteDifference
from .joining import Pinned
from .split import Split


def has_plateaus(split: Split) -> bool:
    return type(split.operator.apply) is FiniteDifference and split.kinks() is not None


def flattened(splits: Sequence[Split], pins: Pinned) -> Tensor:
    """Entries that zeros in these terms' y join take their mean, or that of the pinned ones."""
    target, size = pins.target, pins.target.numel()
    places = torch.arange(size, device="cpu").view(target.shape)
    starts, ends = [], []
    for split in splits:
        tied = ((split.y == 0) & split.penalty.kinks(split.y)).cpu()
        starts.append(places.expand(tied.shape)[tied])
        ends.append(starts[-1] + split.operator.apply(places)[tied])
    edges = (torch.cat(starts).numpy(), torch.cat(ends).numpy())
    graph = coo_array((np.ones(len(edges[0]), bool), edges), shape=(size, size))
    count, found = connected_components(graph, directed=False)
    labels, pinned = torch.from_numpy(found).long(), pins.flags.flatten().cpu()

    def totals(values: Tensor) -> Tensor:
        return values.new_zeros(count).index_add_(0, labels, values)[labels]

    weights = (pinned | (totals(pinned.long()) == 0)).double()
    return (
        (totals(weights * target.flatten().cpu()) / totals(weights)).view(target.shape).to(target)
    )
