"""Small tensor helpers that the parts of the step share."""

from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
State = dict[str, Any]

# A number for one parameter, or a tensor that broadcasts one number over each of a stack.
Coefficient = float | Tensor

_NEGLIGIBLE = 1e-30


def add_scaled(a: Tensor, b: Tensor, scale: Coefficient) -> Tensor:
    """a + scale * b."""
    return a.add(b, alpha=scale) if isinstance(scale, float) else a.addcmul(b, scale)


def add_scaled_(a: Tensor, b: Tensor, scale: Coefficient) -> Tensor:
    """a + scale * b, written into a."""
    return a.add_(b, alpha=scale) if isinstance(scale, float) else a.addcmul_(b, scale)


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def working_dtype(param: Tensor) -> torch.dtype:
    """Half-precision parameters are stepped, and keep their state, in float32."""
    return torch.float32 if param.dtype in (torch.float16, torch.bfloat16) else param.dtype


def reciprocal(value: Coefficient) -> Coefficient:
    """1 / value, where 0 gives a number too small to have an effect."""
    if isinstance(value, float):
        return 1 / value if value else _NEGLIGIBLE
    return value.reciprocal().nan_to_num_(posinf=_NEGLIGIBLE)
