"""A second copy of what older formats lack, under a key that every format has.

torch.distributed.checkpoint loads only the keys that a new optimizer has, and demands them all. So
that older formats load, a new optimizer has no key that they lack, and later ones come in this way.
The copy is JSON, because torch takes tuples and lists apart.
"""

import json

import torch
from torch import Tensor

from .._tensors import Group, State

KEY = "operator"  # no operator is saved
LATER_KEYS = ("streak", "fall", "ceiling", "last", "spread", "visits")  # format 5 has the first two
_LATER_OPTIONS = ("lr_per_point",)


def written(packed: Group, states: list[State]) -> str | None:
    options = {key: packed[key] for key in _LATER_OPTIONS if key in packed}
    later = [{key: own[key] for key in LATER_KEYS if key in own} for own in states]
    if not (options or any(later)):
        return None
    return json.dumps([options, later], separators=(",", ":"), default=Tensor.tolist)


def read(packed: Group) -> tuple[Group, dict[int, State]]:
    """The group's options, and its parameters' states by their positions."""
    found = packed.get(KEY)
    if isinstance(found, tuple):  # format 5
        return {}, {place: dict(zip(LATER_KEYS, own)) for place, *own in found}
    options, states = json.loads(found) if isinstance(found, str) else ({}, [])
    for state in states:
        if "visits" in state:
            state["visits"] = torch.tensor(state["visits"], device="cpu")
    return options, dict(enumerate(states))
