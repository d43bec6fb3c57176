"""Small tensor helpers that the rooms share."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
State = dict[str, Any]
States = dict[Tensor, State]
STEPS = "count"  # the key of a parameter's steps so far, as checkpoints have it
# State that comes and goes. Each has a flag, such as `has_iterate`, that says whether it is there.
OPTIONAL = ("previous", "iterate", "fingerprint", "visits")

# A number, which may still be on a device.
Coefficient = float | Tensor


Layout = tuple[torch.Size, tuple[int, ...], torch.dtype, torch.device]  # it is only compared


def held(state: State, key: str) -> Any:
    """What is under `key`, or None. Earlier formats have no flags, but False for nothing."""
    value = state.get(key, False)
    return value if value is not False and state.get(f"has_{key}", state.get(STEPS) != 0) else None


def hold(state: State, key: str, value: Any) -> None:
    state[key], state[f"has_{key}"] = False if value is None else value, value is not None


def layout_of(tensor: Tensor) -> Layout:
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device


def as_real_if(wanted: bool, tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if wanted else tensor


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def dot(a: Tensor, b: Tensor) -> float:
    """The real inner product of all entries."""
    return torch.vdot(a.reshape(-1), b.reshape(-1)).item().real


def doubled(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float64))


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


def read(scalars: Sequence[Tensor]) -> list[Any]:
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


def working_points(rounded: list[Tensor], masters: list[Tensor]) -> list[Tensor]:
    """Half-precision weights in float32: their masters, but wherever someone has set them since."""
    edited = cast(masters, rounded)
    torch._foreach_sub_(edited, rounded)
    torch._foreach_sign_(edited)
    torch._foreach_abs_(edited)
    points = cast(rounded, masters)
    torch._foreach_mul_(points, edited)
    torch._foreach_sub_(edited, 1)
    torch._foreach_addcmul_(points, masters, edited, -1)
    return points


def working_point(rounded: Tensor, master: Tensor | None) -> Tensor:
    """A parameter's value in its working dtype. Not always a copy."""
    x, dtype = rounded.detach(), working_dtype(rounded)
    if dtype is x.dtype or master is None:
        return x.to(dtype)
    return working_points([x], [master.to(x.device, dtype)])[0]


def cast(a: list[Tensor], like: list[Tensor]) -> list[Tensor]:
    """`a` in the dtype of `like`."""
    if all(own.dtype == other.dtype for own, other in zip(a, like)):
        return a
    if torch.compiler.is_compiling():
        return [own.to(other.dtype) for own, other in zip(a, like)]
    copies = list(torch._foreach_neg(like))  # one operator sets all of the memory aside
    torch._foreach_copy_(copies, a)
    return copies


def overlapping(tensors: Sequence[Tensor]) -> tuple[Tensor, Tensor] | None:
    """Two of these tensors on one device that have an entry in common, if any do."""

    def end(tensor: Tensor) -> int:
        last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
        return tensor.data_ptr() + (last + 1) * tensor.element_size()

    ordered = sorted(tensors, key=Tensor.data_ptr)
    for index, first in enumerate(ordered):
        for second in takewhile(lambda own: own.data_ptr() < end(first), ordered[index + 1 :]):  # noqa: B023
            if first.dtype != second.dtype:
                return first, second
            # Columns of one matrix interleave, and yet have nothing in common.
            places = (max(end(first), end(second)) - first.data_ptr()) // first.element_size()
            taken = torch.zeros(places, dtype=torch.bool, device="cpu")
            taken.as_strided(first.shape, first.stride()).fill_(True)
            offset = second.storage_offset() - first.storage_offset()
            if taken.as_strided(second.shape, second.stride(), offset).any():
                return first, second
    return None
