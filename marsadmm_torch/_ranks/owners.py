"""Work that needs a whole tensor goes to one owner, in one all-to-all there and one back."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from .shards import Cut

Lists = Sequence[Sequence[Tensor]]  # of each kind of tensor, one for each parameter


class Owners:
    """Shares out parameters that are cut among one group, so that the ranks' loads are even."""

    def __init__(self, cuts: Sequence[Cut]) -> None:
        self.cuts, self.group = cuts, cuts[0].group
        self.rank, self.ranks = self.group.rank(), range(self.group.size())
        self.owned: list[list[int]] = [[] for _ in self.ranks]
        loads = [0] * len(self.ranks)
        for index in sorted(range(len(cuts)), key=lambda i: -cuts[i].shape.numel()):
            lightest = loads.index(min(loads))
            self.owned[lightest].append(index)
            loads[lightest] += cuts[index].shape.numel()
        self.mine = self.owned[self.rank]

    def gather(self, shards: Lists) -> list[list[Tensor]]:
        """The whole tensors of the parameters in `mine`."""
        outgoing = [[kind[i] for kind in shards for i in owned] for owned in self.owned]
        shapes = [[self.cuts[i].shape_on(r) for _ in shards for i in self.mine] for r in self.ranks]
        parts = zip(*self._exchange(outgoing, shapes, shards[0][0]))
        return [[torch.cat(next(parts), self.cuts[i].dim) for i in self.mine] for _ in shards]

    def scatter(self, wholes: Lists, like: Tensor) -> list[list[Tensor]]:
        """This rank's shards of every parameter, from the owners' whole tensors."""
        outgoing = [
            [self.cuts[i].part(whole, r) for kind in wholes for i, whole in zip(self.mine, kind)]
            for r in self.ranks
        ]
        shapes = [
            [self.cuts[i].shape_on(self.rank) for _ in wholes for i in owned]
            for owned in self.owned
        ]
        found: list[dict[int, Tensor]] = [{} for _ in wholes]
        for owned, parts in zip(self.owned, map(iter, self._exchange(outgoing, shapes, like))):
            for kind in found:
                kind.update(zip(owned, parts))
        return [[kind[i] for i in range(len(self.cuts))] for kind in found]

    def _exchange(
        self, outgoing: Lists, shapes: Sequence[Sequence[torch.Size]], like: Tensor
    ) -> list[list[Tensor]]:
        """Sends outgoing[r] to rank r, and gets tensors of shapes[r] from it."""
        flat = [part.reshape(-1).to(like.dtype) for parts in outgoing for part in parts]
        sent = torch.cat(flat) if flat else like.new_empty(0)
        sizes = [[shape.numel() for shape in own] for own in shapes]
        totals = [sum(own) for own in sizes]
        received = like.new_empty(sum(totals))
        sent_totals = [sum(part.numel() for part in parts) for parts in outgoing]
        dist.all_to_all_single(received, sent, totals, sent_totals, self.group)
        return [
            [part.view(shape) for part, shape in zip(message.split(own), own_shapes)]
            for message, own, own_shapes in zip(received.split(totals), sizes, shapes)
        ]
