"""Contexts that put back what an extra evaluation of the model changes."""

import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn


def has_statistics(module: nn.Module) -> bool:
    return bool(getattr(module, "track_running_stats", False))


def running_statistics(roots: Iterable[nn.Module]) -> list[Tensor]:
    modules = [m for root in roots for m in root.modules() if has_statistics(m)]
    return [buffer for module in modules for buffer in module.buffers(recurse=False)]


@contextmanager
def restored(tensors: list[Tensor]) -> Iterator[None]:
    saved = [tensor.detach().clone() for tensor in tensors]
    try:
        yield
    finally:
        with torch.no_grad():
            for tensor, value in zip(tensors, saved):
                tensor.copy_(value)
        torch.clear_autocast_cache()


@contextmanager
def same_modes(model: nn.Module) -> Iterator[None]:
    """Each module is put back in training or evaluation mode, as it was."""
    modes = {module: module.training for module in model.modules()}
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def same_randomness(devices: set[torch.device]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        stack.callback(random.setstate, random.getstate())
        if numpy_random := sys.modules.get("numpy.random"):
            stack.callback(numpy_random.set_state, numpy_random.get_state(legacy=False))
        for device in devices:
            if device.type not in ("cpu", "meta"):
                backend = torch.get_device_module(device)
                stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield
