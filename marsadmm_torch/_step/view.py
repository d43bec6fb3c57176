"""One parameter as its group sees it."""

import copy
from typing import Any

import torch
from torch import Tensor

from .._control import Rule, rule_of
from .._geometry import Geometry, geometry_of
from .._penalties.terms import Term, TermCache
from .._ranks.shards import is_dtensor, whole
from .._records import AVERAGE, HEAVY_BALL, RECURSIVE
from .._tensors import Group, State, working_dtype

# State that comes and goes. Its keys stay, with False for no tensor, because
# torch.distributed.checkpoint loads only the keys that a new optimizer has.
OPTIONAL = ("previous", "iterate")
MEMORY_KEYS = {AVERAGE: "force", HEAVY_BALL: "momentum_buffer", RECURSIVE: "gradient_estimate"}
SHAPED_LIKE_PARAMETER = (*MEMORY_KEYS.values(), "squares", "average", "start", "master", *OPTIONAL)


def held(state: State, key: str) -> Any:
    """The tensor under `key`, or None."""
    value = state.get(key, False)
    return None if value is False else value


def working_point(rounded: Tensor, master: Tensor | None) -> Tensor:
    """A parameter's value in its working dtype. Not always a copy."""
    x, dtype = rounded.detach(), working_dtype(rounded)
    if dtype is x.dtype:
        return x
    x = x.to(dtype)
    if master is None:
        return x
    # Where the parameter is no longer the master's rounding, someone has set it.
    master = master.to(x)
    return torch.where(master.to(rounded.dtype) == rounded, master, x)


def holds_zeros(term: Term, geometry: Geometry, rule: Rule) -> bool:
    """Whether x itself can have a count's zeros, so that no multiplier has to pull it there."""
    free = geometry.holds_zeros and rule.estimator != RECURSIVE
    return free and term.is_count and term.is_direct


def head_start(term: Term, param: Tensor) -> float:
    """The part of its zeros that a start has. Those are kept, and do not wait for the ramp."""
    if param.is_meta:
        return 0.0
    return term.penalty.progress_of(term.operator.apply(working_point(param, None)))


class View:
    """For reading: what finalize and the residuals work from."""

    def __init__(self, group: Group, param: Tensor, state: State, cache: TermCache) -> None:
        self.group, self.param, self.state = group, param, state
        self.value, self.grad = param.detach(), param.grad
        self.rule = rule_of(group)
        self.geometry = geometry_of(param, self.rule.scaled)
        self.terms = cache.terms(group, param)

    def gathered(self) -> "View":
        """With whole tensors in place of shards. Every rank must ask for it."""
        if not is_dtensor(self.param):
            return self
        view = copy.copy(self)
        view.value, view.grad = whole(self.value), whole(self.grad)
        view.state = {key: whole(self.state[key]) for key in sorted(self.state)}
        return view

    def point(self) -> Tensor:
        """The iterate, even while the parameter holds the finalised point."""
        iterate = held(self.state, "iterate")
        rounded = self.value if iterate is None else iterate.to(self.value)
        return working_point(rounded, self.state.get("master"))

    def load(self, key: str) -> Any:
        value = held(self.state, key)
        return None if value is None else value.to(self.param.device, working_dtype(self.param))
