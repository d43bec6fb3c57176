"""Small tensor helpers that the rooms share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
State = dict[str, Any]

# A number, which may still be on a device.
Coefficient = float | Tensor


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def working_dtype(param: Tensor) -> torch.dtype:
    """Half-precision parameters are stepped, and keep their state, in float32."""
    return torch.float32 if param.dtype in (torch.float16, torch.bfloat16) else param.dtype


def laid_like(tensor: Tensor, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """With x's strides and dtype, and with its values in memory: a negation may be pending."""
    dtype = dtype or x.dtype
    plain = type(tensor) is Tensor and not (tensor.is_neg() or tensor._is_zerotensor())
    if plain and tensor.dtype is dtype and tensor.stride() == x.stride():
        return tensor
    return torch.empty_like(x, dtype=dtype).copy_(tensor.detach())


def read(scalars: Sequence[Tensor]) -> list[float]:
    """Their values, in one wait for the device. What is on the meta device reads as 0."""
    if not scalars:
        return []
    device = next((t.device for t in scalars if not t.is_cpu), scalars[0].device)
    if device.type == "meta":
        return [0.0] * len(scalars)
    return torch.stack([t if t.device == device else t.to(device) for t in scalars]).tolist()


def upload(numbers: Sequence[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers on the device, with no wait for it: from pinned memory, a CUDA copy is queued."""
    cuda = device.type == "cuda"
    host = torch.tensor(numbers, dtype=dtype, device="cpu", pin_memory=cuda)
    return host.to(device, non_blocking=cuda)


def factorable(matrix: Tensor) -> Tensor:
    """On a device that has QR and SVD, which Apple's GPUs lack."""
    return matrix.cpu() if matrix.device.type == "mps" else matrix
