"""Other ways of pruning a model."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..harness.methods import warm_and_decay
from ..problems.pruning import Level, Trial

PERIOD = 10  # steps between choices


def weights_of(trial: Trial) -> list[Any]:
    return [layer.weight for layer in trial.layers]


def others_of(trial: Trial) -> list[nn.Parameter]:
    pruned = set(weights_of(trial))
    return [param for param in trial.params if param not in pruned]


def cubic(step: int, ramp: int) -> float:
    """Zhu and Gupta's schedule."""
    return 1 - (1 - min(step / ramp, 1)) ** 3


def _cut(sizes: Tensor, share: float) -> float:
    """The largest of the smallest `share`."""
    zeros = round(share * sizes.numel())
    return float(np.partition(sizes.cpu().numpy(), zeros - 1, None)[zeros - 1]) if zeros else -1.0


def _kept(sizes: Tensor, level: Level, progress: float) -> Tensor:
    if not level.of:
        return sizes > _cut(sizes, level.share * progress)
    runs = sizes.reshape(-1, level.of)
    safe = runs.argsort(1).argsort(1).view(sizes.shape) >= round(level.share * level.of)
    return safe | (sizes > _cut(sizes[~safe], progress))


def gradual(trial: Trial, level: Level, lr: float, shared: bool) -> None:
    """By size, over the first half of a run of AdamW. An entry may return at each choice."""
    optimizer, weights = torch.optim.AdamW(trial.params, fused=True), weights_of(trial)
    schedule, ramp = warm_and_decay(lr, trial.steps), max(trial.steps // 2, 1)
    masks = [torch.ones_like(weight) for weight in weights]
    for step, loss in enumerate(trial.losses, 1):
        optimizer.param_groups[0]["lr"] = schedule(step)
        loss.backward()
        optimizer.step()
        with torch.no_grad():
            if step == ramp or (step < ramp and step % PERIOD == 0):
                sizes, progress = [weight.abs() for weight in weights], cubic(step, ramp)
                if shared:
                    cut = _cut(torch.cat([s.flatten() for s in sizes]), level.share * progress)
                    masks = [(size > cut).float() for size in sizes]
                else:
                    masks = [_kept(size, level, progress).float() for size in sizes]
            torch._foreach_mul_(weights, masks)


def _with_grams(trial: Trial) -> Iterator[tuple[Any, Tensor]]:
    """Each weight with X'X of its inputs, once the blocks before it have been pruned."""
    assert trial.stages and trial.calibrate
    for layers in trial.stages:
        grams: dict[nn.Module, Any] = dict.fromkeys(layers, 0)

        def add(layer: nn.Module, given: tuple[Tensor], grams: Any = grams) -> None:
            rows = given[0].flatten(0, -2)
            grams[layer] = grams[layer] + rows.T @ rows

        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(add))
            trial.calibrate()
        yield from ((layer.weight, gram) for layer, gram in grams.items())


@torch.no_grad()
def wanda(trial: Trial, level: Level) -> None:
    """Sun, Liu, Bair and Kolter: by size times the input's norm, within each row."""
    for weight, gram in _with_grams(trial):
        sizes = weight.abs() * gram.diagonal().sqrt()
        weight.mul_(_kept(sizes, Level(level.share, level.of or weight.shape[1]), 1.0))


@torch.no_grad()
def layerwise_admm(trial: Trial, level: Level, rounds: int = 30, ramp: int = 20) -> None:
    """Boža: ADMM on each layer's squared error, in units of its inputs' norms, with rho = 1."""
    for weight, gram in _with_grams(trial):
        norms, eye = gram.diagonal().sqrt() + 1e-8, torch.eye(len(gram), device=gram.device)
        curvature = gram / norms / norms[:, None] + 0.1 * eye
        w = weight * norms
        target, inverse, dual = w @ curvature, torch.linalg.inv(curvature + eye), 0 * w
        for step in range(1, rounds + 1):
            if step <= ramp:
                kept = _kept((w + dual).abs(), level, cubic(step, ramp))
            z = (w + dual) * kept
            dual += w - z
            w = (target + z - dual) @ inverse
        weight.copy_((w + dual) * kept / norms)


def proximal(trial: Trial, level: Level, lr: float) -> None:
    """torchao's pruning-aware training around AdamW. Its zeros are fixed after half of the run."""
    from torchao.prototype.pat import PruneOptimizer  # optional

    weights, ramp = weights_of(trial), max(trial.steps // 2, 1)
    group: dict[str, Any] = {
        "params": weights,
        "group_type": "KElementGrouper",
        "k": level.of or 1,
        "prox_freq": 5,
    }
    if level.of:
        kept = level.of - round(level.share * level.of)
        group |= {"prox_type": "NMSparseConstraint", "n_nonzero": kept}
    else:
        group |= {"prox_type": "MinSparsityConstraint", "min_sparsity": level.share}
        group |= {"min_sparsity_schedule": True}
    base = torch.optim.AdamW([group, {"params": others_of(trial)}], fused=True)
    optimizer = PruneOptimizer(base, healing_start_step=ramp)
    for step, loss in enumerate(trial.losses, 1):
        for own in base.param_groups:
            own["lr"] = warm_and_decay(lr, trial.steps)(step)
        loss.backward()
        optimizer.step()
