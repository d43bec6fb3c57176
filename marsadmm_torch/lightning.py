"""A callback for Lightning's Trainer."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

try:
    from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
    from lightning.pytorch.strategies import DDPStrategy
    from lightning.pytorch.utilities import move_data_to_device
except ImportError as error:
    raise ImportError("marsadmm_torch.lightning needs Lightning: pip install lightning") from error

import torch
from torch import Tensor, nn
from torch.autograd.grad_mode import _unsafe_preserve_version_counter

from . import _batch_norm, _penalties
from ._finalize.final_points import warn_of_long_ramps
from ._finalize.weights import Phase
from ._operators import FiniteDifference
from ._optimizer import MARSADMM
from ._ranks.shards import local, write
from ._runtime.restoring import running_statistics, same_randomness

__all__ = ["Finalize"]

# Lightning's fine-tuning callbacks save the groups whole, and load them with weights_only.
torch.serialization.add_safe_globals(
    [FiniteDifference, *(getattr(_penalties, name) for name in _penalties.__all__)]
)


class Finalize(Callback):
    """Has the trainer validate, pick and save the finalised model, and resume exactly.

    Every `log_every_n_steps` it logs each group's step size, and with each finalised model the
    share of zeros in each group that has a penalty. In an optimizer without an `lr`, the `lr` of a
    group that a fine-tuning callback adds multiplies the automatic step size. Beside a
    `WeightAveraging` callback, it is that average which is finalised.

    Args:
        batch_norm: Batches of inputs to the module's `forward`, such as a DataLoader. The
            statistics of each BatchNorm that trains are measured on them for each finalised model.

    Example:
        >>> callbacks = [Finalize()]  # for lightning.Trainer(callbacks=callbacks)
    """

    def __init__(self, batch_norm: Iterable[Any] | None = None) -> None:
        self._batches = list(batch_norm) if isinstance(batch_norm, Iterator) else batch_norm
        if isinstance(self._batches, list) and not self._batches:
            raise ValueError("batch_norm has no batches, or is an iterator that is used up")
        self._learning: list[Any] | None = None  # the BatchNorm layers, as of the last batch
        self._statistics: list[Tensor] = []  # the iterate's, while the model is finalised
        self._measured: list[Tensor] = []  # those that took their place
        self._averages: dict[str, Tensor] = {}  # WeightAveraging's own values, meanwhile

    def on_fit_start(self, trainer: Any, pl_module: LightningModule) -> None:
        if not _ours(trainer):
            raise TypeError("Finalize needs a MARSADMM among the module's optimizers")
        if any(isinstance(own, callbacks.StochasticWeightAveraging) for own in trainer.callbacks):
            raise ValueError(
                "StochasticWeightAveraging would put dense weights over the finalised ones. Leave "
                "it out, since the defaults average by themselves, or use WeightAveraging."
            )
        for optimizer in _ours(trainer):
            optimizer._plan.late_lr_multiplies = True
            if isinstance(trainer.strategy, DDPStrategy):
                optimizer._plan.peers.assume_replicated()
        self._learning = _batch_norm.learning_layers(pl_module)
        # No hook is called for every kind of checkpoint, nor before those of all other callbacks.
        trainer.save_checkpoint = partial(self._save, trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in _ours(trainer):
            warn_of_long_ramps(optimizer.param_groups, trainer.estimated_stepping_batches)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._train(trainer, pl_module)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._batches is not None:
            self._learning = _batch_norm.learning_layers(pl_module)

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step % max(trainer.log_every_n_steps, 1) == 0:
            _log(trainer, {f"step_size/{name}": g["step_size"] for name, g in _groups(trainer)})

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._finalize(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A WeightAveraging may take in the weights when the epoch ends, before the next batch."""
        if trainer.state.fn == "fit" and _averaged_models(trainer):
            self._train(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _fill_unstarted_averages(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finalize(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A finished run that is resumed has no `on_train_end`."""
        if not _is_finalized(trainer):
            self._finalize(trainer, pl_module)
        for optimizer in _ours(trainer):
            optimizer._weights.warn_if_early()
        vars(trainer).pop("save_checkpoint", None)
        self._learning, self._averages = None, {}

    def state_dict(self) -> dict[str, Any]:
        statistics = {"statistics": self._statistics, "measured": self._measured}
        return statistics | {"averages": self._averages}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._statistics, self._measured = state_dict["statistics"], state_dict.get("measured", [])
        self._averages = state_dict.get("averages", {})

    def _save(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        with self._finalized(trainer, trainer.lightning_module):
            type(trainer).save_checkpoint(trainer, *args, **kwargs)

    @contextmanager
    def _finalized(self, trainer: Trainer, module: LightningModule) -> Iterator[None]:
        """It leaves no trace, as a backward pass may be waiting for these weights."""
        with ExitStack() as stack:
            if not _is_finalized(trainer):
                tensors = (*module.parameters(), *module.buffers())
                tensors = tuple(own for own in tensors if not own.is_inference())
                stack.enter_context(_unsafe_preserve_version_counter(tensors))
                self._put_back(trainer, module)
                with _from_averages(trainer, module):
                    for optimizer in _ours(trainer):
                        stack.enter_context(optimizer.finalized())
                stack.callback(self._put_back, trainer, module)
                self._complete(trainer, module)
            yield

    def _finalize(self, trainer: Trainer, module: LightningModule) -> None:
        if not (was_finalized := _is_finalized(trainer)):
            self._put_back(trainer, module)
        with _from_averages(trainer, module):
            for optimizer in _ours(trainer):
                optimizer.eval()
        if not was_finalized:
            self._complete(trainer, module)

    def _complete(self, trainer: Trainer, module: LightningModule) -> None:
        """Once the weights are finalised."""
        changed = [param for _, group in _groups(trainer) for param in group["params"]]
        if self._batches is not None:
            layers = self._learning
            layers = _batch_norm.learning_layers(module) if layers is None else layers
            self._statistics = [buffer.clone() for buffer in running_statistics([module])]
            with same_randomness({module.device}):
                batches = (move_data_to_device(own, module.device) for own in self._batches)
                _batch_norm.measure(module, layers, batches)
            self._measured = [buffer.clone() for buffer in running_statistics([module])]
            changed += running_statistics(layers)
        _fill_unstarted_averages(trainer, module)
        # The trainer validates and saves the average, so that takes the finalised weights too.
        twins = [_twins(module, model) for model in _averaged_models(trainer)]
        finals = {
            one[tensor]: tensor.detach() for one in twins for tensor in changed if tensor in one
        }
        named = _averaged_tensors(trainer).items()
        self._averages = {name: twin.detach().clone() for name, twin in named if twin in finals}
        write(finals)
        penalised = [(name, g) for name, g in _groups(trainer) if g["penalty"] is not None]
        _log(trainer, {f"zeros/{name}": _zeros(group["params"]) for name, group in penalised})

    def _train(self, trainer: Trainer, module: LightningModule) -> None:
        for optimizer in _ours(trainer):
            optimizer.train()
        self._put_back(trainer, module)

    def _put_back(self, trainer: Trainer, module: LightningModule) -> None:
        """Statistics go only over those measured here: the user may have loaded others."""
        buffers = running_statistics([module]) if self._statistics else []
        if all(torch.equal(own, ours.to(own)) for own, ours in zip(buffers, self._measured)):
            for buffer, value in zip(buffers, self._statistics):
                buffer.copy_(value)
        if self._averages:
            named = _averaged_tensors(trainer)
            write({named[name]: value for name, value in self._averages.items() if name in named})
        self._statistics, self._measured, self._averages = [], [], {}


def _averaged_models(trainer: Any) -> list[Any]:
    kind = getattr(callbacks, "WeightAveraging", ())  # since Lightning 2.6
    models = [own._average_model for own in trainer.callbacks if isinstance(own, kind)]
    return [model for model in models if model is not None]


def _averaged_tensors(trainer: Trainer) -> dict[str, Tensor]:
    models = nn.ModuleList(_averaged_models(trainer))
    return dict([*models.named_parameters(), *models.named_buffers()])


def _fill_unstarted_averages(trainer: Trainer, module: LightningModule) -> None:
    """Until its first update an average holds the untrained model, which the trainer would use."""
    for model in _averaged_models(trainer):
        if not model.n_averaged:
            write({twin: tensor.detach() for tensor, twin in _twins(module, model).items()})


def _twins(module: LightningModule, averaged: Any) -> dict[Tensor, Tensor]:
    ours, theirs = ([*own.parameters(), *own.buffers()] for own in (module, averaged.module))
    return dict(zip(ours, theirs))


@contextmanager
def _from_averages(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """In this context, the optimizers finalise WeightAveraging's weights in place of their own."""
    started = [model for model in _averaged_models(trainer) if model.n_averaged]
    for optimizer in _ours(trainer):
        optimizer._weights.centres = _twins(module, started[-1]) if started else {}
    try:
        yield
    finally:
        for optimizer in _ours(trainer):
            optimizer._weights.centres = {}


def _is_finalized(trainer: Trainer) -> bool:
    return all(own._weights.phase in (Phase.FINAL, Phase.LENT) for own in _ours(trainer))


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
