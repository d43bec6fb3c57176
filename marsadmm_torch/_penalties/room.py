"""The fewest non-zeros that a manifold allows."""

import math

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._geometry import Geometry
from .counts import Count, GroupSparsity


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
    clashes = (chosen.sort(1).values.diff(dim=1) == 0).any(1)
    for index in clashes.nonzero().flatten().tolist():
        _, places = linear_sum_assignment(vectors[index].cpu().numpy(), maximize=True)
        chosen[index] = torch.as_tensor(places)
    return _marked(chosen, x, geometry)


def check_room(count: Count, shape: torch.Size, geometry: Geometry) -> None:
    """Raises if even one entry for each unit vector, spread evenly, is too many."""
    if not geometry.axes(len(shape))[0] or 0 in shape:
        return
    x = torch.zeros((), device="cpu").expand(shape)
    batch, vectors, entries = _arranged(x, geometry)[0].shape
    places = torch.arange(batch * vectors, device="cpu").view(batch, vectors)
    # Entries are best spread over the pools, and groups best shared.
    patterns = [places % entries, places % vectors]
    pools = [count.pools(_marked(chosen, x, geometry).float()) for chosen in patterns]
    least, units = min(int((p != 0).sum(-1).max()) for p in pools), pools[0].shape[-1]
    if count.kept(units) < least:
        kind = "groups" if isinstance(count, GroupSparsity) else "entries"
        raise ValueError(
            f"{count} keeps {count.kept(units)} of {units} {kind}, but the unit vectors of this "
            f"parameter of shape {tuple(shape)} need at least {least}: a share of zeros of at most "
            f"{math.floor(1e4 * (1 - least / units)) / 1e4:g}"
        )
