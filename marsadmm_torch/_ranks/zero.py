"""ZeroRedundancyOptimizer, which gives each rank an optimizer for a part of the parameters."""

import inspect
import sys
import weakref
from typing import Any

import torch.distributed as dist


def find_wrapper() -> Any:
    """A weak reference to the ZeroRedundancyOptimizer that is building the caller, or None.

    It passes no sign of itself, so the call stack is the only place to look.
    """
    kind = getattr(sys.modules.get("torch.distributed.optim"), "ZeroRedundancyOptimizer", None)
    frame = inspect.currentframe() if kind else None
    while frame and kind:
        if frame.f_code.co_name == "_init_local_optimizer":
            owner = frame.f_locals.get("self")
            return weakref.ref(owner) if isinstance(owner, kind) else None
        frame = frame.f_back
    return None


def share_parameters(wrapper: Any) -> None:
    """Send this rank's parameters to the others, and take theirs."""
    if wrapper and (owner := wrapper()) is not None:
        owner._sync_params()


def summed(wrapper: Any, numbers: dict[int, float]) -> dict[int, float]:
    """Key by key, over the ranks' optimizers."""
    if not wrapper or (owner := wrapper()) is None:
        return numbers
    everyone: list[Any] = [None] * owner.world_size
    dist.all_gather_object(everyone, numbers, owner.process_group)
    return {key: sum(own.get(key, 0.0) for own in everyone) for key in numbers}


CLOSURE_REFUSED = (
    "under ZeroRedundancyOptimizer a rank cannot move the other ranks' parameters back to the "
    "previous point, which a closure is for. Call backward and then step(), or give momentum."
)
