"""A callback for Lightning's Trainer."""

from collections.abc import Iterable
from typing import Any

from ._optimizer import MARSADMM
from ._ranks.shards import local

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.strategies import DDPStrategy
    from lightning.pytorch.utilities import move_data_to_device
except ImportError as error:
    raise ImportError("marsadmm_torch.lightning needs Lightning: pip install lightning") from error

import torch
from torch import Tensor
from torch.optim.swa_utils import update_bn

from ._plumbing.closure import running_statistics, same_randomness

__all__ = ["Finalize"]


class Finalize(Callback):
    """Has the trainer validate, pick and save the finalised model, and resume exactly.

    Every `log_every_n_steps` it logs each group's step size, and with each finalised model the
    share of zeros in each group that has a penalty.

    Args:
        batch_norm: Batches of inputs to the module's `forward`, such as a DataLoader. BatchNorm's
            statistics are measured on them anew for each finalised model.
    """

    def __init__(self, batch_norm: Iterable[Any] | None = None) -> None:
        self._batches = batch_norm
        self._statistics: list[Tensor] = []  # the iterate's, while the model is finalised
        self._finalized = False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finalized = False
        if not _ours(trainer):
            raise TypeError("Finalize needs a MARSADMM among the module's optimizers")
        for optimizer in _ours(trainer):
            if isinstance(trainer.strategy, DDPStrategy) and optimizer._replicated is None:
                optimizer._replicated = True

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        for optimizer in _ours(trainer):
            optimizer.train()
        for buffer, value in zip(running_statistics([pl_module]), self._statistics):
            buffer.copy_(value)
        self._statistics, self._finalized = [], False

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step % max(trainer.log_every_n_steps, 1) == 0:
            _log(trainer, {f"step_size/{name}": g["step_size"] for name, g in _groups(trainer)})

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._finalize(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finalize(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """The trainer has filled it in already, perhaps from the iterate."""
        self._finalize(trainer, pl_module)
        checkpoint["state_dict"] = trainer.strategy.lightning_module_state_dict()
        if "optimizer_states" in checkpoint:
            states = [trainer.strategy.optimizer_state(own) for own in trainer.optimizers]
            checkpoint["optimizer_states"] = states
            checkpoint["callbacks"][self.state_key] = self.state_dict()

    def state_dict(self) -> dict[str, Any]:
        return {"statistics": self._statistics}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._statistics = state_dict["statistics"]

    def _finalize(self, trainer: Trainer, module: LightningModule) -> None:
        if self._finalized or not _ours(trainer):
            return
        for optimizer in _ours(trainer):
            optimizer.eval()
        self._finalized = True
        if self._batches is not None:
            own = running_statistics([module])
            self._statistics = self._statistics or [buffer.clone() for buffer in own]
            modes = {part: part.training for part in module.modules()}
            with same_randomness({module.device}):
                update_bn((move_data_to_device(b, module.device) for b in self._batches), module)
            for part, training in modes.items():
                part.training = training
        penalised = [(name, g) for name, g in _groups(trainer) if g["penalty"] is not None]
        _log(trainer, {f"zeros/{name}": _zeros(group["params"]) for name, group in penalised})


def _ours(trainer: Trainer) -> list[MARSADMM]:
    inner = (getattr(optimizer, "optim", optimizer) for optimizer in trainer.optimizers)  # ZeRO's
    return [optimizer for optimizer in inner if isinstance(optimizer, MARSADMM)]


def _groups(trainer: Trainer) -> list[tuple[Any, dict[str, Any]]]:
    groups = [group for optimizer in _ours(trainer) for group in optimizer.param_groups]
    return [(group.get("name", index), group) for index, group in enumerate(groups)]


def _zeros(params: list[Tensor]) -> float:
    parts = [local(param) for param in params]
    entries = sum(map(torch.numel, parts))
    return 1 - sum(int(part.count_nonzero()) for part in parts) / entries if entries else 0.0


def _log(trainer: Trainer, metrics: dict[str, float]) -> None:
    for logger in trainer.loggers if metrics else ():
        logger.log_metrics(metrics, step=trainer.global_step)
