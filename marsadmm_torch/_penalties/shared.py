"""One count of zeros over several parameters: how many units each of them keeps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._flags import flagged
from .._geometry import Geometry
from .._ranks.shards import Cut
from .counts import Count, GroupSparsity
from .ranking import Ranking, by_size
from .room import fewest_units
from .selection import largest


class Member(NamedTuple):
    ranking: Ranking  # of this rank's part
    geometry: Geometry
    cut: Cut | None
    zeros_at_start: float = 0.0  # as a share of its units

    def shape(self) -> torch.Size:
        return self.cut.shape if self.cut else self.ranking.tensors[0].shape


class Share(NamedTuple):
    kept: int
    flags: Tensor | None = None  # for this rank's entries, if the parameter need not choose again


def share_out(
    count: Count, members: Sequence[Member], steps: int | None = None
) -> tuple[float, list[Share]]:
    """The part of the zeros that is due after `steps`, or in the end, and each one's share."""
    units = [count.units(member.shape()) for member in members]
    total, had = sum(units), sum(n * member.zeros_at_start for n, member in zip(units, members))
    zeros = total - count.kept(total)
    progress = (
        1.0 if steps is None or not zeros else min(max(count.progress(steps), had / zeros), 1)
    )
    kept = count.kept(total, progress)

    group = members[0].cut and members[0].cut.group
    rankings, by_entry = [member.ranking for member in members], True
    if isinstance(count, GroupSparsity):
        rankings, by_entry, group = _of_groups(count, members, group), False, None
    least = [fewest_units(count, member.shape(), member.geometry) for member in members]
    shares: dict[int, Share] = {}
    while free := [index for index in range(len(members)) if index not in shares]:
        wanted = max(kept - sum(share.kept for share in shares.values()), 0)
        flags = largest([rankings[i] for i in free], wanted, sum(units[i] for i in free), group)
        sums = torch.tensor(list(map(flagged, flags)), device=flags[0].device)
        if group:
            dist.all_reduce(sums, group=group)
        found = dict(zip(free, sums.tolist()))
        # A parameter that would get too few has its least, and the others share the rest again.
        if starved := [index for index in free if found[index] < least[index]]:
            shares |= {index: Share(least[index]) for index in starved}
            continue
        for index, own in zip(free, flags):
            settled = by_entry and not members[index].geometry.compact
            shares[index] = Share(found[index], own if settled else None)
    return progress, [shares[index] for index in range(len(members))]


def _of_groups(count: GroupSparsity, members: Sequence[Member], group: Any) -> list[Ranking]:
    """The sizes of all groups, on every rank."""
    sums = []
    for member in members:
        dims, cut = count.dims(len(member.shape())), member.cut
        own = member.ranking.sizes().square_()
        own = own.sum(dims, keepdim=True) if dims else own
        if cut and cut.dim not in dims:
            whole = own.new_zeros([1 if d in dims else n for d, n in enumerate(cut.shape)])
            cut.part(whole, cut.group.rank()).copy_(own)
            own = whole
        sums.append(own.flatten())
    joined = torch.cat([own.to(sums[0].device) for own in sums])
    if group:
        dist.all_reduce(joined, group=group)
    return [by_size(own.view(-1, count.block).sum(1)) for own in joined.split([*map(len, sums)])]
