"""Lets torch.distributed.checkpoint read the checkpoints of earlier releases.

It demands of a checkpoint every key that the optimizer has, and offers no way to mark one as
optional. So three of its functions are wrapped. They act on our entries alone, and
`get_state_dict` and `set_state_dict` need none of them for the present format.
"""

import sys
from collections import defaultdict
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import torch

from .formats import added_after

_PACKAGE = "torch.distributed.checkpoint"
_SIGNATURES = ("has_previous", "first_gap")  # each of our states has the first, each group the last


def adapt_torch() -> None:
    """Does nothing in a program that has not imported that package."""
    _wrap("default_planner", "DefaultLoadPlanner.create_local_plan", _plan_for_what_is_there)
    _wrap("state_dict", "_unflatten_optim_state_dict", _unflatten_what_is_there)
    _wrap("state_dict", "_flatten_state_dict", _flatten_without_repeats)


def _wrap(module: str, path: str, wrapper: Callable[..., Any]) -> None:
    owner, (*inside, name) = sys.modules.get(f"{_PACKAGE}.{module}"), path.split(".")
    for part in inside:
        owner = getattr(owner, part, None)
    if hasattr(owner, name):
        _wrap_once(owner, name, wrapper)


@cache
def _wrap_once(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)
    setattr(owner, name, wraps(original)(lambda *args: wrapper(original, *args)))


def _plan_for_what_is_there(create_plan: Callable[..., Any], planner: Any) -> Any:
    """Asks an older folder for no key that was added later."""
    wanted, stored = planner.state_dict, planner.metadata.state_dict_metadata
    ours = {
        stem for stem, _, key in (name.rpartition(".") for name in wanted) if key in _SIGNATURES
    }
    optional = added_after(1)
    for name, value in list(wanted.items()):
        stem, _, key = name.rpartition(".")
        if stem not in ours:
            continue
        size: Any = getattr(stored.get(name), "size", None)
        if name not in stored and key in optional:
            del wanted[name]
        elif _lacks_room(value, size):
            _replace(planner, name, torch.empty(size, dtype=value.dtype, device="cpu"))
    return create_plan(planner)


def _lacks_room(value: Any, size: Any) -> bool:
    """An optimizer that has no state yet saves empty tensors."""
    differs = torch.is_tensor(value) and size is not None and value.shape != size
    return differs and not (value.numel() and size.numel())


def _replace(planner: Any, name: str, room: torch.Tensor) -> None:
    *path, key = planner.mappings[name]
    parent = planner.original_state_dict
    for part in path:
        parent = parent.setdefault(part, {}) if isinstance(part, str) else parent[part]
    parent[key] = planner.state_dict[name] = room


def _unflatten_what_is_there(
    unflatten: Callable[..., Any], optimizer: Any, flat: dict[str, Any], *rest: Any
) -> Any:
    """Gives each state the keys that the checkpoint has. A key that it lacks becomes {}."""
    if not all(_SIGNATURES[1] in group for group in optimizer.param_groups):
        return unflatten(optimizer, flat, *rest)
    found = unflatten(optimizer, defaultdict(dict, flat), *rest)
    for name, value in flat.items():
        stem, _, key = name.rpartition(".")
        if stem.startswith("state.") and (state := found["state"].get(stem[6:])) is not None:
            state[key] = value
    return found


def _flatten_without_repeats(flatten: Callable[..., Any], saved: dict[str, Any]) -> Any:
    """Format 5 repeats some numbers under `operator`, where a full state dict may have no tuple."""
    for group in saved.get("param_groups", ()):
        if _SIGNATURES[1] in group and isinstance(group.get("operator"), tuple | list):
            groups = [other | {"operator": None} for other in saved["param_groups"]]
            return flatten(saved | {"param_groups": groups})
    return flatten(saved)
