"""Checks of what the user passes to the optimizer."""

import math
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from ._tensors import Group

PAPER_CONSTANTS = ("c_rho", "c_eta", "c_alpha", "c_beta", "beta_1")
RULE_OPTIONS = (*PAPER_CONSTANTS, "betas", "eps")
_NUMBERS = ("lr", "dampening", "weight_decay")
_FLAGS = ("maximize", "decoupled_weight_decay")
_RARE_FLAGS = ("penalty_only", "lr_per_point")  # not every group has these keys
_OPTIONS = (*_NUMBERS, *_FLAGS, "momentum", "nesterov", "stabilize", "penalty", "operator")
_OPTIONS += ("penalty_weight", "skip_nonfinite", "fused", "auto_lr", *_RARE_FLAGS)  # type: ignore[assignment]
_FLATTENED_TYPES = {"ShardedTensor", "FlatParameter"}


class ParamGroup(dict[str, Any]):
    """A group. To a logger that asks for `get("momentum", 0)`, momentum left out is missing."""

    def get(self, key: str, default: Any = None) -> Any:
        value = super().get(key, default)
        return default if key == "momentum" and value is None else value


def check_keys(group: Group) -> None:
    """Unknown keys are allowed, as in torch.optim, unless they look like a slip."""
    known = _OPTIONS + PAPER_CONSTANTS
    for key in group:
        if key in PAPER_CONSTANTS and not group["paper"]:
            raise ValueError(f"{key!r} is an option of MARSADMM.paper only")
        if key in known or not isinstance(key, str):
            continue
        if is_note_on_an_option(key):
            continue
        spelling = "lr" if key == "learning_rate" else key.lower()
        for match in get_close_matches(spelling, known, n=1, cutoff=0.75):
            raise ValueError(f"unknown option {key!r}: did you mean {match!r}?")


def is_note_on_an_option(key: str) -> bool:
    """Such as a scheduler's initial_lr or max_momentum."""
    names = _OPTIONS + PAPER_CONSTANTS
    return any(key.startswith(f"{name}_") or key.endswith(f"_{name}") for name in names)


def check_values(group: Group) -> None:
    """Cheap enough for every step, since schedulers and users change options mid-run."""
    for name in _NUMBERS:
        _check_number(name, group[name])
    momentum, stabilize = group["momentum"], group["stabilize"]
    if momentum is not None:
        _check_number("momentum", momentum)
    if group["nesterov"] and (not momentum or group["dampening"]):
        raise ValueError("nesterov needs a positive momentum and zero dampening")
    if momentum and group["penalty"] is not None and max(momentum, group["dampening"]) >= 1:
        raise ValueError("with a penalty, momentum and dampening must be below 1")
    if stabilize is not None and not (isinstance(stabilize, Integral) and int(stabilize) > 0):
        raise ValueError(f"stabilize must be None or a positive integer, got {stabilize!r}")
    if not (group["fused"] is None or isinstance(group["fused"], bool)):
        raise TypeError(f"fused must be None, True or False, got {group['fused']!r}")
    for name in (*_FLAGS, *_RARE_FLAGS):
        if group.get(name, False) not in (True, False):
            raise TypeError(f"{name} must be True or False, got {group[name]!r}")
    check_terms(group)
    if group["adamw"]:
        _check_adamw(group)
    if group["paper"]:
        for name in PAPER_CONSTANTS:
            _check_number(name, group[name])
        if not (group["c_rho"] and group["c_eta"]) or group["c_alpha"] > 1:
            raise ValueError("c_rho and c_eta must be positive, and c_alpha at most 1")
        if momentum is not None:
            raise ValueError("MARSADMM.paper has its own estimator and takes no momentum")


def check_terms(group: Group) -> None:
    """The options that a group of `minimize` has too."""
    _check_number("penalty_weight", group["penalty_weight"])
    if group["operator"] is not None and group["penalty"] is None:
        raise ValueError("an operator needs a penalty to act on its result")


def _check_adamw(group: Group) -> None:
    _check_number("eps", group["eps"])
    betas = group["betas"]
    if not (hasattr(betas, "__len__") and len(betas) == 2):
        raise TypeError(f"betas must be two numbers, got {betas!r}")
    for beta in betas:
        _check_number("betas", beta)
    if max(betas) >= 1:
        raise ValueError(f"betas must be below 1, got {betas}")
    if group["momentum"] is not None or group["auto_lr"] or group.get("amsgrad"):
        raise ValueError("MARSADMM.adamw needs an lr, and takes neither momentum nor amsgrad")


def _check_number(name: str, value: float) -> None:
    if type(value) not in (float, int) and not isinstance(value, Real | Tensor):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and non-negative, got {value}")


def check_parameter(param: Tensor) -> None:
    kinds = {kind.__name__ for kind in type(param).__mro__} & _FLATTENED_TYPES
    if kinds or getattr(param, "_fsdp_flattened", False):
        raise TypeError(
            "FullyShardedDataParallel's flat parameters and ShardedTensor are not supported, "
            "because they have lost their shapes; use fully_shard (FSDP2)"
        )
    if not (param.is_floating_point() or param.is_complex()):
        raise TypeError(f"parameters must be floating point, got {param.dtype}")


def describe(groups: list[Group], param: Tensor) -> str:
    """A parameter's name for messages."""
    for group_index, group in enumerate(groups):
        for index, candidate in enumerate(group["params"]):
            if candidate is param:
                name = repr(group["param_names"][index]) if "param_names" in group else index
                return f"parameter {name} of group {group_index} (shape {tuple(param.shape)})"
    raise ValueError("that tensor is not a parameter of this optimizer")
