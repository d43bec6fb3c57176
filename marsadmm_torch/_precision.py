"""Keeps autocast and TF32 settings away from the optimizer's own maths."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch

_MATMUL_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
_UNCHANGED = nullcontext()


def full_precision() -> AbstractContextManager[None]:
    autocast = [device for device in _AUTOCAST_DEVICES if torch.is_autocast_enabled(device)]
    matmul = [backend.fp32_precision for backend in _MATMUL_BACKENDS]
    if autocast or "tf32" in matmul or "bf16" in matmul:
        return _raised_precision(autocast, matmul)
    return _UNCHANGED


@contextmanager
def _raised_precision(autocast: list[str], matmul: list[str]) -> Iterator[None]:
    # torch has an overall switch and per-backend ones, and refuses to read the first once they
    # disagree. So set both, and put both back.
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        with ExitStack() as stack:
            for device in autocast:
                stack.enter_context(torch.autocast(device, enabled=False))
            yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_MATMUL_BACKENDS, matmul):
            backend.fp32_precision = "none"  # inherit again, if that is where the value came from
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision
        torch.clear_autocast_cache()  # its copies of the weights are now out of date
