"""The tensor kernel through torch.compile, for what the compiled kernel does not take."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from .._plumbing.warn import warn
from .._records import Report, Tensors
from . import tensor

_VARIANTS = 64  # of shape, geometry and penalty
_failed = False


@cache
def _compiled() -> Callable[..., tuple[Tensors, Report]]:
    return torch.compile(tensor.iterate)


def iterate(t: Tensors, *arguments: Any) -> tuple[Tensors, Report]:
    """The coefficients come as tensors, so that their values are no part of the graph."""
    global _failed
    if _failed:
        return tensor.iterate(t, *arguments)
    try:
        with torch._dynamo.config.patch(recompile_limit=_VARIANTS):
            return _compiled()(t, *arguments)
    except Exception as error:
        outcome = tensor.iterate(t, *arguments)  # raises if the fault is not the compiler's
        _failed = True
        reason = str(error).strip().partition("\n")[0]
        warn(f"torch.compile failed, so fused=True runs eagerly: {reason}")
        return outcome
