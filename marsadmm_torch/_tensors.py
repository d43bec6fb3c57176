"""Small tensor helpers that the rooms share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
State = dict[str, Any]

# A number for one parameter, or a tensor that broadcasts one number over each of a stack.
Coefficient = float | Tensor


def add_scaled(a: Tensor, b: Tensor, scale: Coefficient) -> Tensor:
    """a + scale * b, in one operator."""
    return a.addcmul(b, scale) if isinstance(scale, Tensor) else a.add(b, alpha=scale)


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def working_dtype(param: Tensor) -> torch.dtype:
    """Half-precision parameters are stepped, and keep their state, in float32."""
    return torch.float32 if param.dtype in (torch.float16, torch.bfloat16) else param.dtype


def reciprocal(value: Coefficient) -> Coefficient:
    """1 / value, or 0 for 0."""
    if isinstance(value, Tensor):
        return torch.where(value > 0, 1 / value, 0.0)
    return 1 / value if value else 0.0


def upload(numbers: Sequence[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers on the device, with no wait for it: from pinned memory, a CUDA copy is queued."""
    cuda = device.type == "cuda"
    host = torch.tensor(numbers, dtype=dtype, device="cpu", pin_memory=cuda)
    return host.to(device, non_blocking=cuda)


def factorable(matrix: Tensor) -> Tensor:
    """On a device that has QR and SVD, which Apple's GPUs lack."""
    return matrix.cpu() if matrix.device.type == "mps" else matrix
