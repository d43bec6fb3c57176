"""The fewest non-zeros that a manifold allows."""

import math
from collections.abc import Sequence

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._geometry import Geometry
from .counts import Count, GroupSparsity, Sparsity


def _arranged(x: Tensor, geometry: Geometry) -> tuple[Tensor, list[int]]:
    """x as (batch, vectors that must be orthogonal, entries of each), and its axes in order."""
    along, across = geometry.axes(x.ndim)
    order = [*(d for d in range(x.ndim) if d not in along + across), *across, *along]
    sizes = (math.prod(x.shape[d] for d in axes) for axes in (across, along))
    return x.permute(order).reshape(-1, *sizes), order


def _marked(chosen: Tensor, x: Tensor, geometry: Geometry) -> Tensor:
    """Flags like x for one chosen entry of each vector."""
    vectors, order = _arranged(x, geometry)
    flags = torch.zeros_like(vectors, dtype=torch.bool).scatter(2, chosen[..., None], True)
    return flags.view([x.shape[d] for d in order]).movedim(tuple(range(x.ndim)), tuple(order))


def backbone(x: Tensor, geometry: Geometry) -> Tensor:
    """A large entry of each unit vector, in different places for orthogonal ones."""
    if not geometry.axes(x.ndim)[0]:
        return torch.zeros_like(x, dtype=torch.bool)
    vectors = _arranged(x, geometry)[0].abs()
    chosen = vectors.argmax(2)
    if x.is_meta or vectors.shape[1] == 1:
        return _marked(chosen, x, geometry)
    clashes = (chosen.sort(1).values.diff(dim=1) == 0).any(1)
    for index in clashes.nonzero().flatten().tolist():
        _, places = linear_sum_assignment(vectors[index].cpu().numpy(), maximize=True)
        chosen[index] = torch.as_tensor(places)
    return _marked(chosen, x, geometry)


def fewest_units(count: Count, shape: torch.Size, geometry: Geometry) -> int:
    """That a pool must keep: an entry for each unit vector, spread evenly, or else one."""
    along, _ = geometry.axes(len(shape))
    if not along or 0 in shape:
        return min(shape.numel(), 1)
    if isinstance(count, Sparsity) and count.dim is None:
        return shape.numel() // math.prod(shape[d] for d in along)
    x = torch.zeros((), device="cpu").expand(shape)
    batch, vectors, entries = _arranged(x, geometry)[0].shape
    places = torch.arange(batch * vectors, device="cpu").view(batch, vectors)
    # Entries are best spread over the pools, and groups best shared.
    patterns = [places % entries, places % vectors]
    pools = [count.pools(_marked(chosen, x, geometry).float()) for chosen in patterns]
    return min(int((p != 0).sum(-1).max()) for p in pools)


def check_room(count: Count, sharers: Sequence[tuple[torch.Size, Geometry]]) -> None:
    """Raises if the count is too tight for one parameter, or for all that share it."""
    (shape, geometry), *_ = sharers
    if not count.shared and (not geometry.axes(len(shape))[0] or 0 in shape):
        return
    least = sum(fewest_units(count, *sharer) for sharer in sharers)
    units = sum(count.units(shape) for shape, _ in sharers)
    if count.kept(units) < least:
        kind = "groups" if isinstance(count, GroupSparsity) else "entries"
        needy = f"the unit vectors of this parameter of shape {tuple(shape)}"
        raise ValueError(
            f"{count} keeps {count.kept(units)} of {units} {kind}, but "
            f"{'the parameters that share it' if count.shared else needy} need at least {least}: "
            f"a share of zeros of at most {math.floor(1e4 * (1 - least / units)) / 1e4:g}"
        )
