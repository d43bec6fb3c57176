"""For Hugging Face's transformers: smaller models, and a callback for the Trainer."""

from typing import Any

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


class Finalize(TrainerCallback):
    """Has the Trainer evaluate, pick and save the finalised model, and resume exactly.

    Example:
        >>> callbacks = [Finalize()]  # for transformers.Trainer(..., callbacks=callbacks)
    """

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        optimizer = _ours(given)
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

    def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if control.should_save or control.should_evaluate or control.should_training_stop:
            _ours(given).eval()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self.on_step_end(args, state, control, **given)

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        _ours(given).eval()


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
