"""What the penalties share: checked weights, constants that follow u, and thresholds."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softshrink
from torch.utils.weak import WeakIdKeyDictionary

from .._tensors import Coefficient

_uploaded, _sizes = WeakIdKeyDictionary(), WeakIdKeyDictionary()


class Weight:
    """An attribute that is checked whenever it is set, so that it can change during training."""

    def __init__(self, per_entry: bool = False, positive: bool = False) -> None:
        self.per_entry, self.positive = per_entry, positive

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    if TYPE_CHECKING:  # at run time, reads go straight to the instance's __dict__

        def __get__(self, penalty: object, owner: type) -> Any: ...

    def __set__(self, penalty: object, value: Any) -> None:
        label = f"{type(penalty).__name__}'s {self.name}"
        weight = number_or_tensor(value)
        if isinstance(weight, float):
            valid = 0 <= weight < math.inf
        elif self.per_entry:
            valid = bool((weight.isfinite() & (weight >= 0)).all())
        else:
            raise ValueError(f"{label} must be one number, not of shape {tuple(weight.shape)}")
        if not valid:
            raise ValueError(f"{label} must be finite and non-negative, got {value}")
        if self.positive and not weight:
            raise ValueError(f"{label} must be positive, got {value}")
        penalty.__dict__[self.name] = weight


def number_or_tensor(value: Any) -> Any:
    if isinstance(value, int | float):
        return float(value)
    dtype = torch.cdouble if not torch.is_tensor(value) and np.iscomplexobj(value) else torch.double
    tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=dtype)
    return tensor.detach() if tensor.ndim else tensor.item()


def like(value: float | Tensor, u: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return value
    dtype = u.dtype if value.is_complex() or not u.is_complex() else u.real.dtype
    return placed(value, u.device, dtype).expand_as(u)


def placed(constant: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`constant` on the device. It is uploaded once, and again only if it has changed."""
    if constant.device == device or torch.compiler.is_compiling():
        return constant.to(device, dtype)
    copies = _uploaded.setdefault(constant, {})
    version, copy = copies.get((device, dtype), (None, constant))
    if version != constant._version:
        _, copy = copies[device, dtype] = constant._version, constant.to(device, dtype)
    return copy


def root_mean_square(weight: float | Tensor) -> float:
    """A tensor is read again only if it has changed, since that waits for its device."""
    if isinstance(weight, float):
        return weight
    now = 0 if weight.is_inference() else weight._version
    version, size = _sizes.get(weight, (None, 0.0))
    if version != now:
        _, size = _sizes[weight] = now, float(weight.double().square().mean().sqrt())
    return size


def clipped(u: Tensor, limit: Coefficient) -> Tensor:
    """With no entry's modulus above the limit."""
    if u.is_complex():
        return torch.where(u.abs() > limit, u.sgn() * limit, u)
    return u.clamp_max(limit).clamp_min_(-limit)  # faster than one clamp


def soft_threshold(u: Tensor, threshold: Coefficient) -> Tensor:
    if isinstance(threshold, Tensor) or u.is_complex():
        return u - clipped(u, threshold)
    return softshrink(u, min(threshold, torch.finfo(u.dtype).max))


def shrink_factor(norms: Tensor, threshold: float) -> Tensor:
    return torch.where(norms > threshold, 1 - threshold / norms, 0.0)


def water_level(lines: Tensor, volume: Coefficient) -> Tensor:
    """For each line along the last dimension, the level above which it has that much in all."""
    counts = torch.arange(1, lines.shape[-1] + 1, device=lines.device)
    sums = lines.sort(descending=True).values.cumsum(-1)
    return ((sums - volume) / counts).amax(-1, keepdim=True)
