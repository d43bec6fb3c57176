"""What the penalties share: checked weights, and constants that follow their argument."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_uploaded = WeakIdKeyDictionary()


class Weight:
    """An attribute that is checked whenever it is set, so that it can change during training."""

    def __init__(self, per_entry: bool = False) -> None:
        self.per_entry = per_entry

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
        penalty.__dict__[self.name] = weight


def number_or_tensor(value: Any) -> float | Tensor:
    if isinstance(value, int | float):
        return float(value)
    tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.double)
    return tensor.detach() if tensor.ndim else tensor.item()


def like(value: float | Tensor, u: Tensor) -> Any:
    return value if isinstance(value, float) else placed(value, u.device, u.dtype).expand_as(u)


def placed(constant: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`constant` on the device. It is uploaded once, and again only if it has changed."""
    if constant.device == device or torch.compiler.is_compiling():
        return constant.to(device, dtype)
    copies = _uploaded.setdefault(constant, {})
    version, copy = copies.get((device, dtype), (None, constant))
    if version != constant._version:
        _, copy = copies[device, dtype] = constant._version, constant.to(device, dtype)
    return copy


class Penalty:
    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"
