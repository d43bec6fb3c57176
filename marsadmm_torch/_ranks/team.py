"""The ranks that take a step together."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._records import Measures
from .._tensors import upload
from .shards import Cut, is_dtensor

_FIELDS = [field.name for field in fields(Measures) if field.name != "gap"]
_BUCKET_ENTRIES = 2**24


@dataclass(frozen=True)
class Team:
    groups: tuple[Any, ...]  # a sum over each in turn is the sum over all of the team
    size: int
    device: torch.device

    def summed(self, numbers: Sequence[Any]) -> list[Any]:
        table = upload(numbers, torch.float64, self.device)
        for group in self.groups:
            dist.all_reduce(table, group=group)
        return table.tolist()

    def join(self, measures: Sequence[Measures], cuts: Sequence[Cut | None]) -> None:
        """Sums over shards and means over replicas, so that all ranks decide alike."""
        shares = [(cut.group.size() if cut else 1) / self.size for cut in cuts]
        table = [
            [share * getattr(own, name) for name in _FIELDS] for own, share in zip(measures, shares)
        ]
        for own, row in zip(measures, self.summed(table)):
            for name, value in zip(_FIELDS, row):
                setattr(own, name, value)


def team_of(params: Sequence[Any], replicas: Any) -> Team | None:
    """The widest mesh among the parameters, or else the group of replicas that the user named."""
    sharded = list(filter(is_dtensor, params))
    if not sharded:
        return Team((replicas,), replicas.size(), params[0].device) if replicas and params else None
    widest = max(sharded, key=lambda param: param.device_mesh.size())
    mesh = widest.device_mesh
    groups = [dist.group.WORLD] if mesh.size() == dist.get_world_size() else mesh.get_all_groups()
    device = torch.device("cpu") if widest.is_meta else widest.device
    return Team(tuple(groups), mesh.size(), device)


def replica_groups(param: Any, replicas: Any) -> tuple[Any, ...]:
    """The groups whose ranks should hold the same values of this parameter's local part."""
    if not is_dtensor(param):
        return (replicas,) if replicas else ()
    groups = zip(param.device_mesh.get_all_groups(), param.placements)
    return tuple(group for group, placed in groups if placed.is_replicate() and group.size() > 1)


def align(tensors: Sequence[tuple[Tensor, tuple[Any, ...]]]) -> None:
    """Gives each tensor the values that the first rank of its replica groups has."""
    buckets: dict[tuple[Any, ...], list[list[Tensor]]] = {}
    for tensor, groups in tensors:
        if groups and tensor.numel():
            own = buckets.setdefault((groups, tensor.dtype, tensor.device), [[]])
            if sum(map(torch.numel, own[-1])) > _BUCKET_ENTRIES:
                own.append([])
            own[-1].append(tensor)
    for (groups, _, _), own in buckets.items():
        for bucket in own:
            flat = torch.cat([tensor.reshape(-1) for tensor in bucket])
            for group in groups:
                dist.broadcast(flat, dist.get_global_rank(group, 0), group)
            parts = flat.split([tensor.numel() for tensor in bucket])
            torch._foreach_copy_(bucket, [part.view(t.shape) for part, t in zip(parts, bucket)])
