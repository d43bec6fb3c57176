"""Evaluates one batch at two points, with the side effects of a single evaluation."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._ranks.shards import is_dtensor, local
from .._runtime.restoring import has_statistics, restored, running_statistics, same_randomness
from .._runtime.warn import warn

Closure = Callable[[], Any]


class Evaluator:
    def __init__(self, model: nn.Module | None) -> None:
        self._given_model = model is not None
        self._tracked: list[nn.Module] | None = None if model is None else [model]
        self._untouched: list[tuple[Tensor, Tensor | None, int]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self._given_model else {"_tracked": None})

    def here(self, closure: Closure, params: list[Tensor]) -> tuple[Any, bool]:
        """Run the closure. Returns the loss, and whether the closure produced a gradient."""
        self._untouched = _marks(params)
        try:
            with torch.enable_grad():
                loss = closure()
            produced = any(
                p.grad is not grad
                or p.grad._version != version
                or (is_dtensor(grad) and loss is not None)  # FSDP2 adds to it and leaves no sign
                for p, grad, version in self._untouched
                if p.grad is not None
            )
        finally:
            self._untouched = None
        # Lightning's closures return None to skip a batch, or when backward has already run.
        if not produced and loss is not None and any(p.requires_grad for p in params):
            raise RuntimeError(
                "the closure gave none of the optimizer's parameters a gradient: "
                "it must call loss.backward()"
            )
        if not produced and loss is None and all(p.grad is None for p in params):
            warn("the closure did not call backward, so nothing moves")
        return loss, produced

    def note_zero_grad(self) -> None:
        """Zeroing in place must not pass for a backward call."""
        if self._untouched is not None:
            self._untouched = _marks([param for param, _, _ in self._untouched])

    def at_previous(
        self, closure: Closure, params: list[Tensor], previous: Mapping[Tensor, Tensor]
    ) -> tuple[dict[Tensor, Tensor], list[Tensor]]:
        """The gradients with the parameters moved back, leaving no trace.

        The list holds a scalar that is non-zero if the closure added to gradients of earlier
        batches, and is empty if it clearly did not.
        """
        moved = list(previous)
        with self.without_trace(params), _accumulation_probe(params) as added, restored(moved):
            with torch.no_grad():
                for param in moved:
                    param.copy_(previous[param])
            torch.clear_autocast_cache()
            with torch.enable_grad():
                closure()
            # Copies, because DistributedDataParallel may reuse the memory.
            return {p: p.grad.clone() for p in moved if p.grad is not None}, added

    @contextmanager
    def without_trace(self, params: list[Tensor]) -> Iterator[None]:
        """Put back gradients, random streams and running statistics on exit."""
        grads = [None if param.grad is None else param.grad.clone() for param in params]
        try:
            with same_randomness({p.device for p in params}), self._same_running_statistics():
                yield
        finally:
            for param, grad in zip(params, grads):
                param.grad = grad

    @contextmanager
    def _same_running_statistics(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._tracked is not None:
                stack.enter_context(restored(running_statistics(self._tracked)))
                yield
                return
            # With no model given, watch this one evaluation to learn which modules it calls.
            found: dict[nn.Module, None] = {}

            def watch(module: nn.Module, _inputs: object) -> None:
                if not torch.compiler.is_compiling():
                    new = [m for m in module.modules() if has_statistics(m) and m not in found]
                    found.update(dict.fromkeys(new))
                    stack.enter_context(restored(running_statistics(new)))

            stack.enter_context(nn.modules.module.register_module_forward_pre_hook(watch))
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*global hooks on modules")
            yield
            self._tracked = list(found)


def _marks(params: list[Tensor]) -> list[tuple[Tensor, Tensor | None, int]]:
    return [(p, p.grad, 0 if p.grad is None else p.grad._version) for p in params]


@contextmanager
def _accumulation_probe(params: list[Tensor]) -> Iterator[list[Tensor]]:
    """Reads what one `.grad` holds at the moment when backward first adds to it."""
    probe = next((p for p in params if p.grad is not None and p.requires_grad), None)
    added: list[Tensor] = []
    if probe is None:
        yield added
        return
    before, seen = probe.grad, list[bool]()

    def read(_gradient: Tensor) -> None:
        handle.remove()
        seen.append(True)
        if probe.grad is not None:
            earlier = probe.grad._values() if probe.grad.is_sparse else local(probe.grad)
            added.append(earlier.any().float())

    with probe.register_hook(read) as handle:
        yield added
    if is_dtensor(probe) and not seen and probe.grad is before:  # FSDP2 adds to it by itself
        added.append(local(probe).new_ones(()))
