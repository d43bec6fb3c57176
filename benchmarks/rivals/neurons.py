"""Other ways of removing a transformer's neurons. Each trains with a decayed AdamW."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ..data import DataError
from ..harness.methods import warm_and_decay
from ..problems.pruning import Trial
from .pruning import PERIOD, cubic


def _mlps(trial: Trial) -> list[tuple[Any, Any]]:
    """The layer that writes each MLP's neurons, and the one that reads them."""
    pairs: list[Any] = list(zip(trial.layers, trial.layers[1:]))
    if not all(isinstance(layer, torch.nn.Linear) for layer in trial.layers):
        raise DataError("the rivals need a model whose layers are nn.Linear")
    widest = max(reader.in_features for _, reader in pairs)
    return [(writer, reader) for writer, reader in pairs if reader.in_features == widest]


def _mask(scores: Tensor, share: float) -> Tensor:
    removed = scores.topk(round(share * len(scores)), largest=False).indices
    return torch.ones_like(scores).index_fill(0, removed, 0)


def _train(trial: Trial, lr: float, choose: Callable[[int], list[Tensor] | None]) -> None:
    """`choose(step)` sees that step's gradients, and may give new masks."""
    optimizer, schedule = (
        torch.optim.AdamW(trial.params, fused=True),
        warm_and_decay(lr, trial.steps),
    )
    readers, masks = [reader.weight for _, reader in _mlps(trial)], None
    for step, loss in enumerate(trial.losses, 1):
        optimizer.param_groups[0]["lr"] = schedule(step)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(trial.params, 1.0)
        with torch.no_grad():
            masks = choose(step) or masks
            optimizer.step()
            for weight, mask in zip(readers, masks or []):
                weight.mul_(mask)


def by_size(trial: Trial, share: float, lr: float) -> None:
    """At once, by the norm of a neuron's weights in times that of its weights out."""
    sizes = [w.weight.norm(dim=1) * r.weight.norm(dim=0) for w, r in _mlps(trial)]
    masks = [_mask(own.detach(), share) for own in sizes]
    _train(trial, lr, lambda _: masks)


def by_activations(trial: Trial, share: float, lr: float) -> None:
    """Minitron: by the norm over samples of a neuron's mean size, once a new head has warmed up."""

    def choose(step: int) -> list[Tensor] | None:
        if step != min(PERIOD, trial.steps):
            return None
        sums: dict[Any, Any] = {reader: 0 for _, reader in _mlps(trial)}

        def add(reader: Any, given: tuple[Tensor]) -> None:
            sums[reader] = sums[reader] + given[0].float().abs().mean(1).square().sum(0)

        with ExitStack() as hooks:
            for reader in sums:
                hooks.enter_context(reader.register_forward_pre_hook(add))
            assert trial.calibrate
            trial.calibrate()
        return [_mask(own, share) for own in sums.values()]

    _train(trial, lr, choose)


def by_taylor(trial: Trial, share: float, lr: float) -> None:
    """Molchanov et al.: gradually, by a running mean of sum(w g)^2 over a neuron's weights out."""
    weights, ramp = [reader.weight for _, reader in _mlps(trial)], max(trial.steps // 2, 1)
    scores = [torch.zeros_like(weight[0]) for weight in weights]
    masks = [torch.ones_like(own) for own in scores]

    def choose(step: int) -> list[Tensor]:
        for own, weight in zip(scores, weights) if step <= ramp else ():
            own.lerp_((weight * weight.grad).sum(0).square(), 1 / PERIOD)
        if step == ramp or (step < ramp and step % PERIOD == 0):
            due = share * cubic(step, ramp)
            masks[:] = [_mask(own.where(mask > 0, -1), due) for own, mask in zip(scores, masks)]
        return masks

    _train(trial, lr, choose)
