"""Brings a parameter's state in line with its group, its dtype and its device."""

from collections.abc import Sequence
from operator import is_, itemgetter
from typing import Any

import torch
from torch import Tensor

from .._control import Rule
from .._geometry import Geometry
from .._geometry.base import PLAIN
from .._kernels import wants_contiguous
from .._kernels.job import Split, Stored
from .._penalties.terms import Term, is_split_key
from .._plumbing.formats import brought_forward
from .._ranks.shards import laid_out_as, local, local_gradient, whole
from .._records import AVERAGE
from .._tensors import Group, State, laid_like, working_dtype
from .view import MEMORY_KEYS, OPTIONAL, head_start, held, holds_zeros, working_point


def is_new(state: State) -> bool:
    return state.get("count") == 0 or state.keys() <= set(OPTIONAL)


class Layout:
    """Which tensors a parameter's state has. It remembers those that it last found in order."""

    def __init__(
        self, param: Tensor, group: Group, rule: Rule, geometry: Geometry, terms: Sequence[Term]
    ) -> None:
        self.param, self.group, self.rule = param, group, rule
        self.geometry, self.terms = geometry, terms
        self.copies = wants_contiguous(geometry, local(param.detach()))
        has_memory = rule.estimator == AVERAGE or group["momentum"] != 0
        self._fields = {
            "memory": MEMORY_KEYS[rule.estimator] if has_memory else None,
            "squares": "squares" if rule.scaled else None,
            "average": "average" if rule.averaged else None,
            "start": "start" if rule.automatic else None,
        }
        self._splits = [self._split_keys(term) for term in terms]
        own = [key for keys in (self._fields, *self._splits) for key in keys.values() if key]
        self.keys = own + ["master"] * (working_dtype(param) is not param.dtype)
        # As AdamW does, take a complex number for two real ones.
        self._as_real = group["adamw"] and param.is_complex() and geometry.compiled == PLAIN
        self._read_progress = itemgetter(*vars(rule.progress()))
        self._known: tuple[list[Any], Stored] | None = None

    def _split_keys(self, term: Term) -> dict[str, str | None]:
        pulls = not holds_zeros(term, self.geometry, self.rule)
        return {
            "auxiliary": term.auxiliary_key if pulls and self.rule.estimator != AVERAGE else None,
            "dual": term.dual_key if pulls else None,
            "support": term.support_key if term.is_count else None,
        }

    def as_stepped(self, tensor: Tensor) -> Tensor:
        return torch.view_as_real(tensor.resolve_conj()) if self._as_real else tensor

    def progress(self, state: State) -> Any:
        return self.rule.progress(*self._read_progress(state))

    def ready(self, live: State | None) -> tuple[State, Stored]:
        """The live state if it is as the last step left it, and else one to take its place."""
        if live and self._known and live.get("count"):
            tensors, stored = self._known
            if all(map(is_, map(live.get, self.keys), tensors)):
                return live, stored
        state = self._completed(live or {})

        def tensors_of(keys: dict[str, str | None]) -> dict[str, Any]:
            return {name: key and self.as_stepped(local(state[key])) for name, key in keys.items()}

        splits = tuple(Split(**tensors_of(keys)) for keys in self._splits)
        return state, Stored(**tensors_of(self._fields), splits=splits)

    def remember(self, state: State, stored: Stored) -> None:
        self._known = [state[key] for key in self.keys], stored

    def _completed(self, old: State) -> State:
        """A state with just what the step needs. It shares tensors with `old`, which stays."""
        param, rule = self.param, self.rule
        found = {} if is_new(old) else {key: self._placed(key, old[key]) for key in old}
        found = {key: value for key, value in found.items() if value is not None}
        x = working_point(local(param), local(found.get("master")))
        found = brought_forward(found, x, self.group, rule, self.geometry, self.terms)
        state = dict.fromkeys((*OPTIONAL, "by_rows"), False) | vars(rule.progress())
        state = {key: found.get(key, default) for key, default in state.items()}
        like = torch.empty_like(x.contiguous() if self.copies else x)
        for key in self.keys:
            own = local(found[key]) if key in found else self._first(key, x)
            if own.shape == x.shape and own.shape != ():
                own = laid_like(own, like, own.dtype)
            state[key] = laid_out_as(param, own.resolve_neg())
        for term in self.terms:
            if term.is_count:
                key = term.head_start_key
                state[key] = found[key] if key in found else head_start(term, whole(param))
                state[term.kept_key] = found.get(term.kept_key, 1.0)
        return state

    def _placed(self, key: str, value: Any) -> Any:
        """On the parameter's device, in its dtype. None for the state of a term that is gone."""
        if not isinstance(value, Tensor) or key == "beta":
            return value
        if is_split_key(key):
            shapes = [t.image.shape for t in self.terms if key in t.keys]
            if [value.shape] != shapes:
                return None
        elif key in self.keys and key != "start" and value.shape != self.param.shape:
            raise ValueError(f"its {key} has shape {tuple(value.shape)}")
        return value.to(self.param.device, self._dtype(key))

    def _dtype(self, key: str) -> torch.dtype:
        dtype = working_dtype(self.param)
        if key == "squares" and not self._as_real:
            return dtype.to_real()
        return torch.bool if key.startswith("support") else dtype

    def _first(self, key: str, x: Tensor) -> Tensor:
        if key in ("average", "start", "master"):
            return x.clone()
        if key == "momentum_buffer" and self.param.grad is not None:  # RiemannianSGD's start
            gradient = local_gradient(self.param, self.param.grad).to_dense()
            return torch.empty_like(x).copy_(gradient).mul_(-1 if self.group["maximize"] else 1)
        for term in self.terms:
            if key == term.auxiliary_key:
                return term.operator.apply(x).clone()
            if key in term.keys:
                like = x if term.is_direct else term.image
                return torch.full_like(like, key == term.support_key, dtype=self._dtype(key))
        return torch.zeros_like(x, dtype=self._dtype(key))

    def template(self) -> State:
        """For torch.distributed.checkpoint, which loads a tensor only into a tensor."""
        state, x = self._completed({}), working_point(local(self.param), None)
        spare = [key for key in OPTIONAL if held(state, key) is None]
        return state | {key: laid_out_as(self.param, x.clone()) for key in spare}
