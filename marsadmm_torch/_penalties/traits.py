"""What the optimizer needs to know of a penalty besides its prox."""

import copy
from typing import Any

import torch
from torch import Tensor

from .._ranks.shards import Cut
from . import convex
from .base import Penalty, like
from .convex import Box, Shifted
from .counts import Count, Sparsity

_ENTRYWISE = (convex.L1, convex.ElasticNet, convex.Huber, Box)


def at_kink(penalty: Any, y: Tensor) -> Tensor:
    """The entries whose exact value is the structure that the penalty has found."""
    if isinstance(penalty, Shifted):
        return at_kink(penalty.penalty, y - like(penalty.shift, y))
    return y == 0


def is_box(penalty: Any) -> bool:
    return is_box(penalty.penalty) if isinstance(penalty, Shifted) else isinstance(penalty, Box)


def clamped(box: Any, u: Tensor) -> Tensor:
    """A box's prox, without the rounding that a shift gives to the entries inside it."""
    if not isinstance(box, Shifted):
        return box.prox(u, 1.0)
    shift = like(box.shift, u)
    inner = clamped(box.penalty, u - shift)
    return torch.where(inner == u - shift, u, inner + shift)


def is_ours(penalty: Any) -> bool:
    """If so, its prox keeps its argument, gives finite results and takes a tensor as its step."""
    if type(penalty) is Shifted:
        return is_ours(penalty.penalty)
    return isinstance(penalty, Penalty) and type(penalty).__module__.startswith(__package__)


def _unshifted(penalty: Any) -> Any:
    return _unshifted(penalty.penalty) if isinstance(penalty, Shifted) else penalty


def acts_apart(penalty: Any, dim: int, ndim: int) -> bool:
    """Whether what it does at one index of `dim` is free of the entries at the others."""
    if not is_ours(penalty):
        return False
    if isinstance(base := _unshifted(penalty), convex.GroupLasso | Sparsity):
        if base.dim is None or getattr(base, "_groups", None):
            return False
        dims = [base.dim] if isinstance(base.dim, int) else base.dim
        return all(own % ndim != dim for own in dims)
    return isinstance(base, _ENTRYWISE)


def acts_by_rows(penalty: Any, ndim: int) -> bool:
    """Whether it treats each u[i] alike, and apart from the others."""
    if not acts_apart(penalty, 0, ndim):
        return False
    constants = [value for value in vars(penalty).values() if isinstance(value, Tensor)]
    if any(constant.ndim == ndim and len(constant) > 1 for constant in constants):
        return False
    return not isinstance(penalty, Shifted) or acts_by_rows(penalty.penalty, ndim)


def can_be_sharded(penalty: Any) -> bool:
    if isinstance(penalty, Count):
        return True
    kinds = (*_ENTRYWISE, convex.GroupLasso, convex.L2Norm)
    return is_ours(penalty) and isinstance(_unshifted(penalty), kinds)


def for_shard(penalty: Any, cut: Cut) -> Any:
    """A copy with this rank's part of each constant."""
    own = copy.copy(penalty)
    for name, value in vars(penalty).items():
        if isinstance(value, Tensor):
            vars(own)[name] = cut.part(value.expand(cut.shape), cut.group.rank())
        elif isinstance(value, Penalty):
            vars(own)[name] = for_shard(value, cut)
    return own


def settings(penalty: Any) -> list[Any]:
    """Values that change when the penalty's weights do."""
    found: list[Any] = []
    for value in getattr(penalty, "__dict__", {}).values():
        if isinstance(value, Tensor):
            found += [id(value), 0 if value.is_inference() else value._version]
        elif isinstance(value, int | float):
            found.append(value)
        elif isinstance(value, Penalty):
            found += settings(value)
    return found
