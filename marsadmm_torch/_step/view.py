"""One parameter as its group sees it."""

from typing import Any

import torch
from torch import Tensor

from .._control import rule_of
from .._geometry import geometry_of
from .._penalties.terms import TermCache
from .._records import AVERAGE, HEAVY_BALL, RECURSIVE
from .._tensors import Group, State, working_dtype

# State that comes and goes. Its keys stay, with False for no tensor, because
# torch.distributed.checkpoint loads only the keys that a new optimizer has.
OPTIONAL = ("previous", "iterate")
MEMORY_KEYS = {AVERAGE: "force", HEAVY_BALL: "momentum_buffer", RECURSIVE: "gradient_estimate"}
SHAPED_LIKE_PARAMETER = (*MEMORY_KEYS.values(), "squares", "average", "master", *OPTIONAL)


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


class View:
    """For reading: what finalize and the residuals work from."""

    def __init__(self, group: Group, param: Tensor, state: State, cache: TermCache) -> None:
        self.group, self.param, self.state = group, param, state
        self.rule = rule_of(group)
        self.geometry = geometry_of(param, self.rule.scaled)
        self.terms = cache.terms(group, param)

    def point(self) -> Tensor:
        """The iterate, even while the parameter holds the finalised point."""
        iterate = held(self.state, "iterate")
        rounded = self.param if iterate is None else iterate.to(self.param)
        return working_point(rounded, self.state.get("master"))

    def load(self, key: str) -> Any:
        value = held(self.state, key)
        return None if value is None else value.to(self.param.device, working_dtype(self.param))
