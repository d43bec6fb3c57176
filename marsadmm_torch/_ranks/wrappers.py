"""Finds the wrappers of torch.distributed. None leaves a sign on the parameters that it wraps."""

import inspect
import sys
import weakref
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._runtime.warn import warn

_NEAREST_CALLERS = 12


def zero_in_the_making() -> Any:
    """The ZeroRedundancyOptimizer that is building the caller as its rank's optimizer, if any."""
    kind = _imported("torch.distributed.optim", "ZeroRedundancyOptimizer")
    frame = inspect.currentframe()
    for _ in range(_NEAREST_CALLERS if kind else 0):
        if (frame := frame and frame.f_back) is None:
            break
        if frame.f_code is kind._init_local_optimizer.__code__:
            return frame.f_locals["self"]
    return None


def sharded_modules(model: nn.Module | None) -> list[Any]:
    """Those under FSDP2: the model's own, or else all that torch has on its register."""
    if (kind := _imported("torch.distributed.fsdp", "FSDPModule")) is None:
        return []
    register = _imported("torch.distributed._composable_state", "_module_state_mapping")
    if model is None and register is None:
        warn("under FSDP2, pass model= to the optimizer, or validation may see the wrong weights")
    modules = [*(model.modules() if model is not None else ()), *(register or ())]
    return [module for module in modules if isinstance(module, kind)]


class ReplicatedModels:
    """The DistributedDataParallel around some parameters: the given model, or the next to run."""

    def __init__(self, model: nn.Module | None) -> None:
        self.found: weakref.WeakSet[Any] = weakref.WeakSet()
        self._unhook: Any = None
        if isinstance(model, DistributedDataParallel):
            self.found.add(model)

    def watch(self, params: Iterable[Tensor]) -> None:
        if self.found or self._unhook:
            return
        ours, found = set(map(id, params)), self.found

        def note(module: nn.Module, _inputs: object) -> None:
            is_wrapper = isinstance(module, DistributedDataParallel)
            if is_wrapper and not ours.isdisjoint(map(id, module.parameters())):
                found.add(module)
                handle.remove()

        handle = nn.modules.module.register_module_forward_pre_hook(note)
        self._unhook = weakref.finalize(self, handle.remove)

    def stop_watching(self) -> None:
        if self._unhook:
            self._unhook()


def _imported(module: str, name: str) -> Any:
    """None if nobody has imported it, and so nobody uses it."""
    return getattr(sys.modules.get(module), name, None)
