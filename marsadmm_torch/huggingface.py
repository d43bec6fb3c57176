"""For Hugging Face's transformers: smaller models, and a callback for the Trainer."""

from typing import Any

from ._finalize.final_points import warn_of_long_ramps
from ._optimizer import MARSADMM
from ._runtime.warn import warn

try:
    from transformers import TrainerCallback
    from transformers.training_args import ParallelMode
except ImportError as error:
    raise ImportError(
        "marsadmm_torch.huggingface needs transformers: pip install transformers accelerate"
    ) from error

from ._transformers.groups import pruning_groups
from ._transformers.shrink import shrink

__all__ = ["Finalize", "pruning_groups", "shrink"]


class _BeforeSaving:
    """Whoever saves a model asks for its `state_dict`, whatever the order of the callbacks."""

    def __init__(self, optimizer: MARSADMM | None = None) -> None:
        self.optimizer, self.is_stepping = optimizer, False

    def __call__(self, *_: object) -> None:
        if self.optimizer is not None and not self.is_stepping:
            self.optimizer.eval()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _BeforeSaving, ()  # a copy of the model has no optimizer


class Finalize(TrainerCallback):
    """Has the Trainer evaluate, pick and save the finalised model, and resume exactly.

    Example:
        >>> callbacks = [Finalize()]  # for transformers.Trainer(..., callbacks=callbacks)
    """

    _hook: Any = None
    _saving = _BeforeSaving()

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        optimizer = _ours(given)
        self._unhook()
        self._saving = _BeforeSaving(optimizer)
        self._hook = given["model"].register_state_dict_pre_hook(self._saving)
        warn_of_long_ramps(optimizer.param_groups, state.max_steps)
        if args.parallel_mode is ParallelMode.DISTRIBUTED:
            optimizer._plan.peers.assume_replicated()
        if (args.max_grad_norm or 0) > 0 and any(map(_has_weight, optimizer._views())):
            warn(
                f"the Trainer clips gradients to norm {args.max_grad_norm:g}. That shrinks the "
                "loss but not the penalty, which is then stronger than its weight says. Set "
                "max_grad_norm=0."
            )

    def on_step_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        _ours(given).train()
        self._saving.is_stepping = True

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._saving.is_stepping = False

    def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        """The hook would do, but under DDP only one rank saves, and all should do the same."""
        self._saving.is_stepping = False
        if control.should_save or control.should_evaluate or control.should_training_stop:
            _ours(given).eval()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self.on_step_end(args, state, control, **given)

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._unhook()
        _ours(given).eval()
        _ours(given)._weights.warn_if_early()

    def _unhook(self) -> None:
        if self._hook:
            self._hook.remove()


def _ours(given: dict[str, Any]) -> MARSADMM:
    optimizer = given["optimizer"]
    while not isinstance(optimizer, MARSADMM) and hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer  # Accelerate's wrapper
    if not isinstance(optimizer, MARSADMM):
        raise TypeError(
            f"Finalize needs a MARSADMM, and the Trainer has {type(optimizer).__name__}: pass "
            "optimizers=(MARSADMM(...), None)"
        )
    return optimizer


def _has_weight(view: Any) -> bool:
    return any(
        term.strength(view.state).slope * view.group["penalty_weight"] for term in view.terms
    )
