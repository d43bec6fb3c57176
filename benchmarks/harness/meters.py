"""Measures what a call costs besides time."""

import gc
import math
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from marsadmm_torch import MARSADMM
from marsadmm_torch._ranks.shards import local

# Those that wait for a GPU: a scalar read, and linear algebra that checks its own status.
_WAITING_OPERATORS = {"_local_scalar_dense", "_linalg_check_errors", "nonzero", "equal"}


class _Operators(TorchDispatchMode):
    calls = reads = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        self.reads += name in _WAITING_OPERATORS
        self.calls += not func.is_view and func.namespace == "aten"
        return func(*args, **(kwargs or {}))


class Traffic(TorchDispatchMode):
    """Counts operators, the bytes that they read and write, new memory, and collectives."""

    def __init__(self) -> None:
        super().__init__()
        self.operators = self.moved = self.held = self.peak = self.collectives = self.sent = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(kind.__name__ == "DTensor" for kind in types):
            return NotImplemented  # it comes back with its local parts
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if func.namespace == "c10d":
            self.collectives += 1
            self.sent += _bytes(args[1] if name.startswith("alltoall") else args[0])
        elif func.namespace == "aten" and not func.is_view and name != "_unsafe_view":
            in_place = name.endswith("_")
            if not name.startswith(("empty", "new_empty")):
                self.operators += 1
                read = args[1:] if "copy_" in name else args
                self.moved += _bytes(read) + _bytes(args[0] if in_place else result)
            for tensor in () if in_place else filter(torch.is_tensor, tree_leaves(result)):
                storage = tensor.untyped_storage()
                self._note(storage.nbytes())
                weakref.finalize(storage, self._note, -storage.nbytes())
        return result

    def _note(self, size: int) -> None:
        self.held += size
        self.peak = max(self.peak, self.held)


def _bytes(values: Any) -> int:
    """A tensor that is given twice is read once."""
    tensors = {id(leaf): leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)}
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors.values())


class _Copies(TorchFunctionMode):
    """On a CPU, tolist(), numpy() and torch.tensor() never reach the dispatcher."""

    reads = uploads = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.reads += func in (Tensor.tolist, Tensor.numpy)
        self.uploads += func in (torch.tensor, torch.as_tensor, Tensor.new_tensor)
        return func(*args, **(kwargs or {}))


def count_calls(call: Callable[[], object]) -> tuple[int, int, int]:
    """Operator calls other than views, waits for the device, and uploads of numbers to it."""
    with _Operators() as operators, _Copies() as copies:
        call()
    return operators.calls, operators.reads + copies.reads, copies.uploads


def peak_bytes(call: Callable[[], object], device: torch.device) -> int:
    """The most that the call holds at once of what it allocates through torch."""
    gc.collect()  # or older tensors that are freed meanwhile would count against it
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        call()
    profiler: Any = recording.profiler
    events = [event for event in profiler.kineto_results.events() if event.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def peak_resident_bytes(call: Callable[[], object]) -> float:
    """The growth of the process's own peak, which includes the compiled kernel's scratch memory.

    It is NaN except on Linux, and is exact only for allocations of many megabytes.
    """

    def status(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))

    try:
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
        before = status("VmRSS")
    except OSError:
        call()
        return math.nan
    call()
    return status("VmHWM") - before


def state_bytes(optimizer: MARSADMM) -> int:
    values = (value for state in optimizer.state.values() for value in state.values())
    return sum(local(value).nbytes for value in values if isinstance(value, Tensor))
