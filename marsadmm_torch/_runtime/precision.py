"""Keeps autocast and TF32 settings away from the optimizer's own maths."""

import threading
from typing import Any

import torch

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


class _FullPrecision:
    """torch's switches are the whole process's: the first thread in sets them, the last resets."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._saved: tuple[str, list[str]] | None = None
        self._backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            precisions = [backend.fp32_precision for backend in self._backends]
            if not {"none", "ieee"}.issuperset(precisions):
                for backend in self._backends:  # torch names no overall setting while they differ
                    backend.fp32_precision = "ieee"
                self._saved = torch.get_float32_matmul_precision(), precisions
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside or self._saved is None:
                return
            (overall, precisions), self._saved = self._saved, None
            torch.set_float32_matmul_precision(overall)
            for backend, precision in zip(self._backends, precisions):
                backend.fp32_precision = "none"  # inherit again, if that is where it came from
                if backend.fp32_precision != precision:
                    backend.fp32_precision = precision


_FULL_PRECISION, _THREAD = _FullPrecision(), threading.local()


class exact_maths:
    """A context of no_grad, with float32 products at full precision."""

    def __enter__(self) -> None:
        self._nested, _THREAD.is_inside = getattr(_THREAD, "is_inside", False), True
        if self._nested:
            return
        self._grad = torch.is_grad_enabled()
        self._autocast = list(filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES))
        _FULL_PRECISION.__enter__()
        torch._C._set_grad_enabled(False)
        for device in self._autocast:
            torch.set_autocast_enabled(device, False)

    def __exit__(self, *_: object) -> None:
        if self._nested:
            return
        _THREAD.is_inside = False
        for device in self._autocast:
            torch.set_autocast_enabled(device, True)
        torch._C._set_grad_enabled(self._grad)
        _FULL_PRECISION.__exit__()
