"""Measures BatchNorm's statistics anew, for weights that training has not run."""

from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from ._runtime.restoring import same_modes


def learning_layers(model: nn.Module) -> list[Any]:
    """Those that update their statistics now. One in evaluation mode is frozen."""
    found = [module for module in model.modules() if isinstance(module, _BatchNorm)]
    return [layer for layer in found if layer.training and layer.track_running_stats]


def measure(model: nn.Module, layers: Collection[Any], batches: Iterable[Any]) -> None:
    """Each batch goes to `forward`, or its first item does. A layer that none reaches stays."""
    momenta, fresh = {layer: layer.momentum for layer in layers}, set(layers)

    def forget(layer: Any, _inputs: object) -> None:
        if layer in fresh:
            fresh.remove(layer)
            layer.reset_running_stats()
            layer.momentum = None  # a plain mean

    hooks = [layer.register_forward_pre_hook(forget) for layer in layers]
    try:
        with same_modes(model), torch.no_grad():
            for module in model.modules():
                module.training = module in momenta or not isinstance(module, _BatchNorm)
            is_empty = True
            for batch in batches:
                model(batch[0] if isinstance(batch, list | tuple) else batch)
                is_empty = False
    finally:
        for hook, (layer, momentum) in zip(hooks, momenta.items()):
            hook.remove()
            layer.momentum = momentum
    if is_empty:
        raise ValueError("batch_norm gave no batch; pass something that can be read many times")
