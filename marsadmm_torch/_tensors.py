"""Small tensor helpers that the parts of the step share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
State = dict[str, Any]

# A number for one parameter, or a tensor that broadcasts one number over each of a stack.
Coefficient = float | Tensor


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


def to_host(tensors: Sequence[Tensor]) -> list[float]:
    """All entries of some scalars and vectors, in a single read."""
    device = tensors[0].device
    if any(t.ndim or t.device != device for t in tensors):
        return torch.cat([t.reshape(-1).to(device) for t in tensors]).tolist()
    return torch.stack(list(tensors)).tolist()
