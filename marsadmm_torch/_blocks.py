"""Parameters and their state as the step sees them: one tensor each, stacked where that pays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._geometry import Geometry, geometry_of, manifold_of
from ._options import check_parameter
from ._penalties import L1
from ._tensors import Coefficient, Group, State, working_dtype
from ._terms import Term, TermCache, is_split_key, pairs

# Above this many entries, copying into a stack costs more than the calls that it saves.
_LARGEST_STACKED = 2**14


class Block:
    """One parameter. Only `store`, `store_point` and `open` change it or its state."""

    def __init__(self, params: list[Tensor], geometry: Geometry, terms: list[Term]) -> None:
        self.params = params
        self.geometry = geometry
        self.terms = terms
        self.states: list[State] = []
        self.dtype = working_dtype(params[0])
        self.device = params[0].device
        self.half = self.dtype != params[0].dtype

    def attach(self, state: Mapping[Tensor, State]) -> None:
        self.states = [state.get(param) or {} for param in self.params]

    def open(self, state: dict[Tensor, State]) -> None:
        """Enter new parameters into the optimizer's state."""
        for param, own in zip(self.params, self.states):
            if not own:
                state[param] = own

    def join(self, tensors: Sequence[Any]) -> Tensor:
        """One tensor per parameter as a single one in the working dtype. Not always a copy."""
        return tensors[0].to(self.dtype) if self.half else tensors[0]

    def coefficient(self, values: list[float]) -> Coefficient:
        return values[0]

    def norms(self, tensor: Tensor) -> Tensor:
        """The norm of each parameter's share of a joined tensor."""
        return vector_norm(tensor)

    def has(self, key: str) -> bool:
        return all(key in state for state in self.states)

    def load(self, key: str, default: Tensor) -> Tensor:
        """The joined state under `key`, with `default` wherever there is none."""
        return _or_default(self.states[0].get(key), default)

    def store(self, key: str, tensor: Tensor) -> None:
        """Keep `tensor`, which the caller gives up."""
        self.states[0][key] = tensor

    def point(self) -> Tensor:
        x = self.join(self.params)
        if not self.half:
            return x
        # Where the parameter is no longer the master's rounding, someone has set it.
        master = self.load("master", x)
        return torch.where(master.to(self.params[0].dtype) == x, master, x)

    def store_point(self, x: Tensor) -> None:
        """Write back what `point` gave, after it was changed in place."""
        if self.half:
            self.params[0].copy_(x)
            self.store("master", x)


class Stack(Block):
    """Like-shaped parameters along a new first dimension. Their states are views of stacks."""

    def __init__(self, params: list[Tensor], geometry: Geometry, terms: list[Term]) -> None:
        super().__init__(params, geometry, terms)
        self._stacks: dict[str, tuple[Tensor, tuple[Tensor, ...]]] = {}
        self._broadcast_shape = (-1, *[1] * params[0].ndim)

    def join(self, tensors: Sequence[Any]) -> Tensor:
        return torch.stack(list(tensors)).to(self.dtype)

    def coefficient(self, values: list[float]) -> Coefficient:
        tensor = torch.tensor(values, dtype=self.dtype.to_real(), device=self.device)
        return tensor.view(self._broadcast_shape)

    def norms(self, tensor: Tensor) -> Tensor:
        return vector_norm(tensor.reshape(len(tensor), -1), dim=1)

    def load(self, key: str, default: Tensor) -> Tensor:
        stack = self._live_stack(key)
        if stack is not None:
            return stack
        return torch.stack([_or_default(s.get(key), d) for s, d in zip(self.states, default)])

    def store(self, key: str, tensor: Tensor) -> None:
        stack = self._live_stack(key)
        if stack is None:
            views = tensor.unbind()
            self._stacks[key] = tensor, views
            for state, view in zip(self.states, views):
                state[key] = view
        elif stack is not tensor:
            stack.copy_(tensor)

    def store_point(self, x: Tensor) -> None:
        torch._foreach_copy_(self.params, x.unbind())
        if self.half:
            self.store("master", x)

    def _live_stack(self, key: str) -> Tensor | None:
        stack, views = self._stacks.get(key, (None, ()))
        live = all(state.get(key) is view for state, view in zip(self.states, views))
        return stack if live else None


def _or_default(value: Tensor | None, default: Tensor) -> Tensor:
    if value is None:
        return default
    fits = value.dtype == default.dtype and value.device == default.device
    return value if fits else value.to(default)


class Layout:
    """A group's blocks, rebuilt only when its active parameters or its terms change."""

    def __init__(self) -> None:
        self.term_cache = TermCache()
        self._signature: object = None
        self._blocks: list[Block] = []

    def blocks(self, group: Group, state: Mapping[Tensor, State]) -> list[Block]:
        """Blocks of the parameters that have a gradient."""
        active = [param for param in group["params"] if param.grad is not None]
        free_metric = group["auto_lr"] and group["momentum"] is None and not group["paper"]
        signature = (
            [(id(p), p.dtype, p.device) for p in active],
            [(id(penalty), id(operator)) for penalty, operator in pairs(group)],
            free_metric,
        )
        if signature != self._signature:
            self._blocks = self._build(group, active, lambda p: geometry_of(p, free_metric))
            self._signature = signature
            _release_stacks(group, state)
            for block in self._blocks:
                block.attach(state)
                _drop_stale_splitting(block)
        for block in self._blocks:
            block.attach(state)
        return self._blocks

    def single(self, group: Group, param: Tensor, state: Mapping[Tensor, State]) -> Block:
        block = Block([param], geometry_of(param), self.term_cache.terms(group, param))
        block.attach(state)
        return block

    def _build(
        self, group: Group, active: list[Tensor], choose: Callable[[Tensor], Geometry]
    ) -> list[Block]:
        # Only L1 takes one prox step per member of a stack.
        entrywise = all(type(g) is L1 and operator is None for g, operator in pairs(group))
        alike: dict[object, list[Tensor]] = {}
        for param in dict.fromkeys(active):  # a shared weight may be listed twice
            check_parameter(param)
            stackable = entrywise and choose(param).stackable
            if stackable and 0 < param.numel() <= _LARGEST_STACKED:
                key: object = (type(manifold_of(param)), param.shape, param.dtype, param.device)
            else:
                key = id(param)
            alike.setdefault(key, []).append(param)
        return [
            (Stack if len(params) > 1 else Block)(
                params, choose(params[0]), self.term_cache.terms(group, params[0])
            )
            for params in alike.values()
        ]


def _release_stacks(group: Group, state: Mapping[Tensor, State]) -> None:
    """Stop parameters that sit a step out from keeping whole stacks alive."""
    for param in group["params"]:
        own = state.get(param, {})
        for key, value in own.items():
            if isinstance(value, Tensor) and value.untyped_storage().nbytes() > value.nbytes:
                own[key] = value.clone()


def _drop_stale_splitting(block: Block) -> None:
    """Forget y and the multiplier of terms that have been removed or have changed shape."""
    shapes = {key: t.shape for t in block.terms for key in (t.auxiliary_key, t.dual_key)}
    for state in block.states:
        for key in [k for k in state if is_split_key(k) and state[k].shape != shapes.get(k)]:
            del state[key]
