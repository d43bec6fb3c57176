"""What can be worked out once about a group, and is reused until the group changes."""

import math
from collections.abc import Mapping
from operator import attrgetter, is_, itemgetter
from typing import Any

import torch
from torch import Tensor

from ._blocks import Block, Stack
from ._geometry import Geometry, geometry_of
from ._options import PAPER_CONSTANTS, check_parameter, check_values, describe
from ._penalties import L1
from ._step import GroupStep
from ._tensors import Group, State
from ._terms import TermCache, is_split_key, pairs

# Above this many entries, copying into a stack costs more than the calls that it saves.
_LARGEST_STACKED = 2**14

_get_options = itemgetter(
    *("penalty", "operator", "penalty_weight", "momentum", "dampening", "nesterov"),
    *("weight_decay", "stabilize", "auto_lr", "paper"),
)
_get_kind = attrgetter("dtype", "device", "layout")


class Plan:
    step: GroupStep

    def __init__(self) -> None:
        self.term_cache = TermCache()
        self._options: list[Any] = []
        self._signature: object = None
        self._block_signature: object = None
        self._blocks: list[Block] = []

    def refresh(self, group: Group) -> None:
        """Check the options and rebuild `step`, if any option is no longer the same object."""
        options = [group, *_get_options(group)]
        if type(group["penalty"]) is list:  # its items can be replaced in place
            options += [item for pair in pairs(group) for item in pair]
        if group["paper"]:
            options += [group[name] for name in PAPER_CONSTANTS]
        same = len(options) == len(self._options) and all(map(is_, options, self._options))
        if not (same and 0 <= group["lr"] < math.inf):
            check_values(group)
            self.step, self._options = GroupStep(group), options
            self._free_metric = (
                group["auto_lr"] and group["momentum"] is None and not group["paper"]
            )
            terms = [(id(penalty), id(operator)) for penalty, operator in pairs(group)]
            self._block_signature = (terms, self._free_metric, group["paper"])

    def blocks(self, groups: list[Group], state: Mapping[Tensor, State]) -> list[Block]:
        """Blocks of the group's parameters that have a gradient."""
        params = self.step.group["params"]
        kinds = [None if (g := p.grad) is None else (id(p), _get_kind(g)) for p in params]
        if (kinds, self._block_signature) != self._signature:
            active = [param for param, kind in zip(params, kinds) if kind]
            for param in active:
                _check_dense(groups, param)
                check_parameter(param)
            self._blocks = self._build(active)
            self._signature = (kinds, self._block_signature)
            _release_stacks(params, state)
            for block in self._blocks:
                _drop_stale_splitting(block, state)
        for block in self._blocks:
            block.attach(state)
        return self._blocks

    def single(self, group: Group, param: Tensor, state: Mapping[Tensor, State]) -> Block:
        block = Block([param], geometry_of(param), self.term_cache.terms(group, param))
        block.attach(state)
        return block

    def _build(self, active: list[Tensor]) -> list[Block]:
        group = self.step.group
        # Only L1 takes one prox step per member of a stack.
        entrywise = all(type(g) is L1 and operator is None for g, operator in pairs(group))
        alike: dict[tuple[Geometry, object], list[Tensor]] = {}
        for param in dict.fromkeys(active):  # a shared weight may be listed twice
            geometry = geometry_of(param, self._free_metric)
            stacked = entrywise and geometry.stackable and 0 < param.numel() <= _LARGEST_STACKED
            kind = (param.shape, param.dtype, param.device) if stacked else id(param)
            alike.setdefault((geometry, kind), []).append(param)
        return [
            (Stack if len(params) > 1 else Block)(
                params, geometry, self.term_cache.terms(group, params[0])
            )
            for (geometry, _), params in alike.items()
        ]


def _check_dense(groups: list[Group], param: Tensor) -> None:
    if param.grad is not None and param.grad.layout is not torch.strided:
        raise RuntimeError(
            f"{describe(groups, param)} has a sparse gradient, which MARSADMM does not support; "
            "for nn.Embedding, set sparse=False"
        )


def _release_stacks(params: list[Tensor], state: Mapping[Tensor, State]) -> None:
    """Stop parameters that sit a step out from keeping whole stacks alive."""
    for param in params:
        own = state.get(param, {})
        for key, value in own.items():
            if isinstance(value, Tensor) and value.untyped_storage().nbytes() > value.nbytes:
                own[key] = value.clone()


def _drop_stale_splitting(block: Block, state: Mapping[Tensor, State]) -> None:
    """Forget y and the multiplier of terms that have been removed or have changed shape."""
    shapes = {key: t.shape for t in block.terms for key in (t.auxiliary_key, t.dual_key)}
    for param in block.params:
        own = state.get(param, {})
        for key in [k for k in own if is_split_key(k) and own[k].shape != shapes.get(k)]:
            del own[key]
