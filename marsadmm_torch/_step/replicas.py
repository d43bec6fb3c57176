"""Keeps ranks that hold the same parameters together. Their rounding may differ."""

from collections.abc import Sequence
from typing import Any

import torch.distributed as dist

from .._ranks.shards import local
from .._ranks.team import align, replica_groups
from .gather import Entry

_PERIOD = 100  # steps: rounding alone moves the ranks little, if they share their decisions


def checked(replicated: Any) -> Any:
    is_group = dist.is_available() and isinstance(replicated, dist.ProcessGroup)
    if not (replicated is None or isinstance(replicated, bool) or is_group):
        raise TypeError(f"replicated must be True, False or a process group, got {replicated!r}")
    return replicated


def group_of(replicated: Any) -> Any:
    """The process group that the optimizer's `replicated` stands for, or None."""
    if replicated is True:
        replicated = dist.group.WORLD if dist.is_available() and dist.is_initialized() else None
    return replicated if replicated and replicated.size() > 1 else None


def keep_together(entries: Sequence[Entry], replicas: Any) -> None:
    """Now and then, all ranks take the first one's parameters and state."""
    align(
        [
            (local(tensor.detach()), replica_groups(entry.plan.param, replicas))
            for entry in entries
            if entry.options.step % _PERIOD == 0
            for tensor in (entry.plan.param, *(entry.state[key] for key in entry.plan.layout.keys))
        ]
    )
