"""The largest entries of many tensors, exactly, with no sort and no copy of them all.

As in Floyd and Rivest's selection, a sample brackets the threshold. One pass then settles every
entry outside the bracket, and collects the few inside it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._flags import flag_above, flagged
from .ranking import Ranking

_CPU_BLOCK, _DEVICE_BLOCK = 2**17, 2**24  # entries: what fits the cache, and what is worth a launch
_DEVIATIONS = 4.0


def largest(rankings: Sequence[Ranking], kept: int, total: int, group: Any = None) -> list[Tensor]:
    """Flags for `kept` of the `total` entries that the ranks of `group` have. Ties go by order."""
    if kept in (0, total):
        return [torch.full_like(own.tensors[0], kept > 0, dtype=torch.bool) for own in rankings]
    sample = torch.cat(_from_all(_sample(rankings, total), group))
    share, width = 1 - kept / total, _DEVIATIONS
    while True:
        margin = width * math.sqrt(len(sample) * share * (1 - share)) + width
        low, high = (_at(sample, share * len(sample) + side * margin) for side in (-1, 1))
        if (flags := _within(rankings, kept, low, high, group)) is not None:
            return flags
        width *= 4  # the sample misled


def _sample(rankings: Sequence[Ranking], total: int) -> Tensor:
    generator, parts = torch.Generator().manual_seed(0), []
    for tensors, formula in rankings:
        size = tensors[0].numel()
        wanted = (math.ceil(size * total ** (-1 / 3)),)
        places = torch.randint(size or 1, wanted, generator=generator, device="cpu")
        parts.append(formula(*(tensor.take(places.to(tensor.device)) for tensor in tensors)))
    return torch.cat([part.to(parts[0].device) for part in parts]).abs_()


def _at(sample: Tensor, place: float) -> float:
    if not 1 <= place <= len(sample):
        return math.copysign(math.inf, place - 1)
    return float(sample.kthvalue(int(place)).values)


def _blocks(ranking: Ranking, flags: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The magnitudes of some rows at a time, and those rows of `flags`."""
    block = _CPU_BLOCK if flags.is_cpu else _DEVICE_BLOCK
    tensors = [torch.atleast_1d(tensor) for tensor in (flags, *ranking.tensors)]
    rows = max(block * len(tensors[0]) // max(flags.numel(), 1), 1)
    for own, *parts in zip(*(tensor.split(rows) for tensor in tensors)):
        yield ranking.formula(*parts).abs_().reshape(-1), own.view(-1)


def _within(
    rankings: Sequence[Ranking], kept: int, low: float, high: float, group: Any
) -> list[Tensor] | None:
    """None unless the threshold lies from `low` to `high`.

    Entries that are zero already may be most of all, so those are only counted.
    """
    flags = [own.tensors[0].new_empty(own.tensors[0].shape, dtype=torch.bool) for own in rankings]
    doubtful, values, above = [], [], 0
    for ranking, whole in zip(rankings, flags):
        least = max(low, torch.finfo(ranking.tensors[0].dtype).tiny)
        for sizes, own in _blocks(ranking, whole):
            places = flag_above(own, sizes, least, max(high, least))
            above += flagged(own)
            doubtful.append((own, places))
            values.append(sizes[places].to(flags[0].device))
    parts = _from_all(torch.cat(values), group)
    candidates, wanted = torch.cat(parts), kept - sum(_counts(above, flags[0].device, group))
    if wanted < 0 or (wanted > len(candidates) and low > 0):
        return None
    if taken := min(wanted, len(candidates)):
        threshold = candidates.kthvalue(len(candidates) - taken + 1).values
        chosen = candidates >= threshold
        if surplus := flagged(chosen) - taken:
            chosen[(candidates == threshold).nonzero()[-surplus:]] = False
        mine = chosen.split([len(part) for part in parts])[group.rank() if group else 0]
        for (own, places), verdicts in zip(doubtful, mine.split([len(v) for v in values])):
            own[places] = verdicts.to(own.device)
    if wanted > taken:
        _flag_first([own for own, _ in doubtful], wanted - taken, group)
    return flags


def _flag_first(blocks: list[Tensor], wanted: int, group: Any) -> None:
    """Sets so many more flags, in the order of the ranks and of their entries."""
    free = sum(len(own) - flagged(own) for own in blocks)
    wanted -= sum(_counts(free, blocks[0].device, group)[: group.rank() if group else 0])
    for own in blocks:
        if wanted > 0:
            places = (~own).nonzero().view(-1)[:wanted]
            own[places], wanted = True, wanted - len(places)


def _counts(mine: int, device: torch.device, group: Any) -> list[int]:
    """Each rank's number."""
    if group is None:
        return [mine]
    counts = torch.zeros(group.size(), dtype=torch.int64, device=device)
    counts[group.rank()] = mine
    dist.all_reduce(counts, group=group)
    return counts.tolist()


def _from_all(mine: Tensor, group: Any) -> list[Tensor]:
    """Each rank's vector, whatever their lengths."""
    if group is None:
        return [mine]
    sizes = _counts(len(mine), mine.device, group)
    parts = [mine.new_empty(max(sizes)) for _ in sizes]
    dist.all_gather(parts, torch.nn.functional.pad(mine, (0, max(sizes) - len(mine))), group)
    return [part[:size] for part, size in zip(parts, sizes)]
