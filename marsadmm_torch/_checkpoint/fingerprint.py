"""A few sums that identify a parameter's weights, on any device and under any sharding.

Entry i of the flattened tensor goes into sum i mod 61. A fingerprint holds those sums less their
mean, then a multiple of that mean, and last how far rounding can move all of these.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._ranks.shards import Cut, cut_of, local
from .._ranks.team import Team
from .._tensors import factorable, read

SUMS = 61  # prime, so that each sum runs across rows and columns
LENGTH = SUMS + 2
_RUN = 16  # a float32 sum of so few entries is accurate in any order
_TOLERANCE = torch.finfo(torch.float32).eps ** 0.8  # of the weights' norm


Fingerprint = tuple[float, ...]


def fingerprints(weights: Mapping[Tensor, Tensor], team: Team | None) -> dict[Tensor, Fingerprint]:
    """Of the weights for each parameter. If some are sharded, every rank must ask for them."""
    real = [param for param in weights if not param.is_meta]
    found = dict.fromkeys(weights, [0.0] * (SUMS + 1))
    found.update(zip(real, read([_sums(local(weights[param]), cut_of(param)) for param in real])))
    if team and (cuts := {param: cut for param in real if (cut := cut_of(param))}):
        # Replicas of a shard count once.
        parts = [[n * cut.group.size() / team.size for n in found[p]] for p, cut in cuts.items()]
        found.update(zip(cuts, team.summed(parts)))
    return {
        param: from_sums(sums, _TOLERANCE * math.sqrt(square), param.numel())
        for param, (*sums, square) in found.items()
    }


def from_sums(sums: Sequence[float], tolerance: float, entries: int) -> Fingerprint:
    """It is saved in float32, which could not tell the large sums of positive weights apart."""
    mean = sum(sums) / SUMS
    return (*(one - mean for one in sums), mean * SUMS / math.sqrt(entries or 1), tolerance)


def differ(found: Fingerprint, known: Fingerprint | Tensor) -> bool:
    """ZeroRedundancyOptimizer puts a checkpoint's tensor into the state as it is."""
    *numbers, tolerance = known.tolist() if isinstance(known, Tensor) else known
    return not math.dist(found[:-1], numbers) <= tolerance


def as_floats(weights: Tensor) -> Tensor:
    """Flat and real, in float32."""
    flat = weights.detach().flatten()
    return (
        torch.view_as_real(flat.resolve_conj()).flatten() if flat.is_complex() else flat
    ).float()


def _sums(part: Tensor, cut: Cut | None) -> Tensor:
    """This rank's share of each sum, and last of the sum of squares."""
    flat = as_floats(part)
    square = factorable(flat.norm()).double().square()[None]
    if cut is None or not len(flat):
        return torch.cat([_folded(flat[None])[0], square])
    # A shard is a run of each row of the whole tensor, seen as a matrix.
    rows, length = math.prod(cut.shape[: cut.dim]), math.prod(cut.shape[cut.dim :])
    folded = _folded(flat.view(rows, -1))
    first = cut.span(cut.group.rank()).start * (length // cut.shape[cut.dim])
    starts = first + length * torch.arange(rows, device=folded.device)[:, None]
    places = (torch.arange(SUMS, device=folded.device) - starts) % SUMS
    return torch.cat([folded.gather(1, places).sum(0), square])


def _folded(rows: Tensor) -> Tensor:
    """For each row, the sums over its places modulo SUMS, in float64."""
    if most := rows.shape[1] - rows.shape[1] % (_RUN * SUMS):
        rows = torch.cat([rows[:, :most].unflatten(1, (_RUN, -1)).sum(1), rows[:, most:]], 1)
    rows = pad(factorable(rows), (0, SUMS - rows.shape[1] % SUMS))
    return rows.double().unflatten(1, (-1, SUMS)).sum(1)
