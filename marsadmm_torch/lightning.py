"""A callback for Lightning's Trainer."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.strategies import DDPStrategy
    from lightning.pytorch.utilities import move_data_to_device
except ImportError as error:
    raise ImportError("marsadmm_torch.lightning needs Lightning: pip install lightning") from error

import torch
from torch import Tensor
from torch.autograd.grad_mode import _unsafe_preserve_version_counter
from torch.optim.swa_utils import update_bn

from . import _penalties
from ._finalize.weights import Phase
from ._operators import FiniteDifference
from ._optimizer import MARSADMM
from ._ranks.shards import local
from ._runtime.restoring import running_statistics, same_modes, same_randomness

__all__ = ["Finalize"]

# Lightning's fine-tuning callbacks save the groups whole, and load them with weights_only.
torch.serialization.add_safe_globals(
    [FiniteDifference, *(getattr(_penalties, name) for name in _penalties.__all__)]
)


class Finalize(Callback):
    """Has the trainer validate, pick and save the finalised model, and resume exactly.

    Every `log_every_n_steps` it logs each group's step size, and with each finalised model the
    share of zeros in each group that has a penalty. In an optimizer without an `lr`, the `lr` of a
    group that a fine-tuning callback adds multiplies the automatic step size.

    Args:
        batch_norm: Batches of inputs to the module's `forward`, such as a DataLoader. BatchNorm's
            statistics are measured on them anew for each finalised model.

    Example:
        >>> callbacks = [Finalize()]  # for lightning.Trainer(callbacks=callbacks)
    """

    def __init__(self, batch_norm: Iterable[Any] | None = None) -> None:
        self._batches = batch_norm
        self._statistics: list[Tensor] = []  # the iterate's, while the model is finalised
        self._measured: list[Tensor] = []  # those that took their place

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _ours(trainer):
            raise TypeError("Finalize needs a MARSADMM among the module's optimizers")
        for optimizer in _ours(trainer):
            optimizer._plan.late_lr_multiplies = True
            if isinstance(trainer.strategy, DDPStrategy):
                optimizer._plan.peers.assume_replicated()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        for optimizer in _ours(trainer):
            optimizer.train()
        self._put_statistics_back(pl_module)

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step % max(trainer.log_every_n_steps, 1) == 0:
            _log(trainer, {f"step_size/{name}": g["step_size"] for name, g in _groups(trainer)})

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._finalize(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finalize(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A finished run that is resumed has no `on_train_end`."""
        if not _is_finalized(trainer):
            self._finalize(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """The trainer has filled it in already, perhaps from the iterate."""
        if _is_finalized(trainer):
            return
        with self._finalized(trainer, pl_module):
            weights = checkpoint["state_dict"] = trainer.strategy.lightning_module_state_dict()
            weights.update({key: t.clone() for key, t in weights.items() if torch.is_tensor(t)})
            if "optimizer_states" in checkpoint:
                states = [trainer.strategy.optimizer_state(own) for own in trainer.optimizers]
                checkpoint["optimizer_states"] = states
                checkpoint["callbacks"][self.state_key] = self.state_dict()

    def state_dict(self) -> dict[str, Any]:
        return {"statistics": self._statistics, "measured": self._measured}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._statistics, self._measured = state_dict["statistics"], state_dict.get("measured", [])

    @contextmanager
    def _finalized(self, trainer: Trainer, module: LightningModule) -> Iterator[None]:
        """It leaves no trace, as a backward pass may be waiting for these weights."""
        with ExitStack() as stack:
            tensors = [*module.parameters(), *module.buffers()]
            stack.enter_context(
                _unsafe_preserve_version_counter(tuple(t for t in tensors if not t.is_inference()))
            )
            for optimizer in _ours(trainer):
                stack.enter_context(optimizer.finalized())
            stack.callback(self._put_statistics_back, module)
            self._complete(trainer, module)
            yield

    def _finalize(self, trainer: Trainer, module: LightningModule) -> None:
        was_finalized = _is_finalized(trainer)
        for optimizer in _ours(trainer):
            optimizer.eval()
        if not was_finalized:
            self._complete(trainer, module)

    def _complete(self, trainer: Trainer, module: LightningModule) -> None:
        """Once the weights are finalised."""
        if self._batches is not None:
            self._put_statistics_back(module)
            self._statistics = [buffer.clone() for buffer in running_statistics([module])]
            with same_modes(module), same_randomness({module.device}):
                update_bn((move_data_to_device(b, module.device) for b in self._batches), module)
            self._measured = [buffer.clone() for buffer in running_statistics([module])]
        penalised = [(name, g) for name, g in _groups(trainer) if g["penalty"] is not None]
        _log(trainer, {f"zeros/{name}": _zeros(group["params"]) for name, group in penalised})

    def _put_statistics_back(self, module: LightningModule) -> None:
        """Only over those that were measured here: the user may have loaded others since."""
        buffers = running_statistics([module]) if self._statistics else []
        if all(torch.equal(own, ours.to(own)) for own, ours in zip(buffers, self._measured)):
            for buffer, value in zip(buffers, self._statistics):
                buffer.copy_(value)
        self._statistics, self._measured = [], []


def _is_finalized(trainer: Trainer) -> bool:
    return all(optimizer._weights.phase is Phase.FINAL for optimizer in _ours(trainer))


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
