"""Keeps autocast and TF32 settings away from the optimizer's own maths."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def exact_maths() -> AbstractContextManager[None]:
    """no_grad, with float32 products at full precision."""
    overall = _overall_precision()
    if overall == "highest" and not any(map(torch.is_autocast_enabled, _AUTOCAST_DEVICES)):
        return torch.no_grad()
    return _raised_precision(overall or "highest")


def _overall_precision() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # torch refuses to say once a backend's own switch disagrees
        return None


@contextmanager
def _raised_precision(overall: str) -> Iterator[None]:
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    precisions = [backend.fp32_precision for backend in backends]
    torch.set_float32_matmul_precision("highest")
    try:
        with torch.no_grad(), ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
                stack.enter_context(torch.autocast(device, enabled=False))
            yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, precisions):
            backend.fp32_precision = "none"  # inherit again, if that is where the value came from
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision
        torch.clear_autocast_cache()  # its copies of the weights are now out of date
