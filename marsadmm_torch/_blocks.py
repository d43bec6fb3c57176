"""Parameters and their state as the step sees them: one tensor each, stacked where that pays."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from operator import contains, is_
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._geometry import Geometry
from ._tensors import Coefficient, State, working_dtype
from ._terms import Term


class Block:
    """One parameter. Only `open`, `store`, `drop` and `store_point` change it or its state."""

    def __init__(self, params: list[Tensor], geometry: Geometry, terms: list[Term]) -> None:
        self.params = params
        self.geometry = geometry
        self.terms = terms
        self.states: list[State] = []
        self.is_new = True  # some parameter has never been stepped
        self.dtype = working_dtype(params[0])
        self.half = self.dtype != params[0].dtype

    def attach(self, state: Mapping[Tensor, State]) -> None:
        found: list[Any] = list(map(state.get, self.params))
        self.is_new = not all(found)
        self.states = [own or {} for own in found] if self.is_new else found

    def open(self, state: dict[Tensor, State]) -> None:
        """Enter new parameters into the optimizer's state."""
        state.update(zip(self.params, self.states))

    def join(self, tensors: Sequence[Any]) -> Tensor:
        """One tensor per parameter as a single one in the working dtype. Not always a copy."""
        return tensors[0] if tensors[0].dtype is self.dtype else tensors[0].to(self.dtype)

    def gradient(self) -> Tensor:
        return self.join([param.grad for param in self.params])

    def coefficient(self, values: Sequence[float]) -> Coefficient:
        return values[0]

    def norms(self, tensor: Tensor) -> Tensor:
        """The norm of each parameter's share of a joined tensor."""
        return vector_norm(tensor)

    def has(self, key: str) -> bool:
        return all(map(contains, self.states, repeat(key)))

    def load(self, key: str, like: Tensor, zero_default: bool = False) -> Tensor:
        """The joined state under `key`. Where there is none: `like`, or zeros like it."""
        return _or_default(self.states[0].get(key), like, zero_default)

    def store(self, key: str, tensor: Tensor) -> None:
        """Keep `tensor`, which the caller gives up."""
        self.states[0][key] = tensor

    def drop(self, key: str) -> None:
        for state in self.states:
            state.pop(key, None)

    def point(self) -> Tensor:
        x = self.join(self.params).detach()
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

    def coefficient(self, values: Sequence[float]) -> Coefficient:
        tensor = torch.tensor(values, dtype=self.dtype.to_real(), device=self.params[0].device)
        return tensor.view(self._broadcast_shape)

    def norms(self, tensor: Tensor) -> Tensor:
        return vector_norm(tensor.reshape(len(self.params), -1), dim=1)

    def load(self, key: str, like: Tensor, zero_default: bool = False) -> Tensor:
        stack = self._live_stack(key)
        if stack is not None:
            return stack
        members = zip(self.states, like)
        return torch.stack([_or_default(own.get(key), one, zero_default) for own, one in members])

    def store(self, key: str, tensor: Tensor) -> None:
        stack = self._live_stack(key)
        if stack is None:
            views = tensor.unbind()
            self._stacks[key] = tensor, views
            for state, view in zip(self.states, views):
                state[key] = view
        elif stack is not tensor:
            stack.copy_(tensor)

    def drop(self, key: str) -> None:
        super().drop(key)
        self._stacks.pop(key, None)

    def store_point(self, x: Tensor) -> None:
        torch._foreach_copy_(self.params, x.unbind())
        if self.half:
            self.store("master", x)

    def _live_stack(self, key: str) -> Tensor | None:
        """The stack under `key`, unless someone has replaced a view of it in the state."""
        stack, views = self._stacks.get(key, (None, ()))
        return stack if all(map(is_, map(dict.get, self.states, repeat(key)), views)) else None


def _or_default(value: Tensor | None, like: Tensor, zero_default: bool) -> Tensor:
    if value is None:
        return torch.zeros_like(like) if zero_default else like
    return value if value.dtype is like.dtype and value.device == like.device else value.to(like)
