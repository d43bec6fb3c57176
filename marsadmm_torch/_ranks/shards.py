"""Parameters that are DTensors, as FSDP2 and tensor parallelism make them."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def is_dtensor(value: object) -> bool:
    return type(value).__name__ == "DTensor"  # importing the class takes a second


def local(value: Any) -> Any:
    """This rank's part, in the same memory. Anything but a DTensor is its own part."""
    return value._local_tensor.detach() if is_dtensor(value) else value


def whole(value: Any) -> Any:
    """All of a DTensor. Every rank must ask for it."""
    return value.detach().full_tensor() if is_dtensor(value) else value


def laid_out_as(param: Any, part: Tensor) -> Tensor:
    """The DTensor that is sharded like `param` and has this local part, if `param` is one."""
    if not is_dtensor(param):
        return part
    return type(param).from_local(
        part, param.device_mesh, param.placements, shape=param.shape, stride=param.stride()
    )


def shared_out(param: Any, value: Tensor) -> Tensor:
    """The first rank's `value`, sharded like `param`, if that is a DTensor."""
    if not is_dtensor(param):
        return value
    distribute = sys.modules["torch.distributed.tensor"].distribute_tensor
    return distribute(value.contiguous(), param.device_mesh, param.placements)


def write(values: Mapping[Tensor, Tensor]) -> None:
    """Puts each value into its parameter or buffer."""
    for param, value in values.items():
        local(param).detach().copy_(local(value))
    torch.clear_autocast_cache()


def local_gradient(param: Any, gradient: Any) -> Tensor:
    """Tensor parallelism can leave a gradient as a sum that is still to be taken."""
    if is_dtensor(gradient) and gradient.placements != param.placements:
        gradient = gradient.redistribute(placements=param.placements)
    return local(gradient)


@dataclass(frozen=True)
class Cut:
    """A tensor of `shape` is split along `dim` among the ranks of `group`, as torch.chunk does."""

    group: Any
    shape: torch.Size
    dim: int

    def span(self, rank: int) -> slice:
        length = self.shape[self.dim]
        each = -(-length // self.group.size())
        return slice(min(rank * each, length), min((rank + 1) * each, length))

    def part(self, tensor: Tensor, rank: int) -> Tensor:
        return tensor[(*[slice(None)] * self.dim, self.span(rank))]

    def shape_on(self, rank: int) -> torch.Size:
        span, shape = self.span(rank), list(self.shape)
        shape[self.dim] = span.stop - span.start
        return torch.Size(shape)


def cut_of(param: Any) -> Cut | None:
    """None if each rank has the whole parameter. Raises for a layout that cannot be stepped."""
    if not is_dtensor(param):
        return None
    kinds = [type(placement).__name__ for placement in param.placements]
    if not set(kinds) <= {"Shard", "Replicate"} or kinds.count("Shard") > 1:
        raise TypeError(
            f"a DTensor with placements {param.placements} is not supported: one dimension of "
            "the mesh may be Shard, and the others must be Replicate"
        )
    if param.device_mesh.get_coordinate() is None:
        raise TypeError(f"rank {dist.get_rank()} is outside this DTensor's mesh")
    if "Shard" not in kinds:
        return None
    axis = kinds.index("Shard")
    return Cut(param.device_mesh.get_group(axis), param.shape, param.placements[axis].dim)
