"""The checkpoint format: torch.optim's, with a version, and without penalties and operators."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ._options import check_values, describe
from ._tensors import Group, State, working_dtype
from ._terms import Term, is_split_key

FORMAT_VERSION = 1

_NOT_SAVED = ("penalty", "operator")
_GEOOPT_OPTIONS = {"lr", "momentum", "dampening", "weight_decay", "nesterov"}
_SHAPED_LIKE_PARAMETER = ("gradient_estimate", "momentum_buffer", "previous", "average", "master")


def pack(saved: dict[str, Any], groups: list[Group]) -> dict[str, Any]:
    """Our checkpoint from torch's. Its tensors are the live ones, as in torch.optim."""
    return saved | {
        "format_version": FORMAT_VERSION,
        "state": {index: _plain(state) for index, state in saved["state"].items()},
        "param_groups": [
            _plain({key: value for key, value in packed.items() if key not in _NOT_SAVED})
            | {"shapes": [list(param.shape) for param in group["params"]]}
            for packed, group in zip(saved["param_groups"], groups)
        ],
    }


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """Without NumPy's scalars, which torch.load(weights_only=True) refuses."""

    def convert(value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, Real):
            return value
        return int(value) if isinstance(value, Integral) else float(value)

    return {key: convert(value) for key, value in values.items()}


def unpack(
    saved: dict[str, Any], groups: list[Group], terms_of: Callable[[Group, Tensor], list[Term]]
) -> tuple[list[Group], dict[Tensor, State]]:
    """The options and state in a checkpoint of ours or of RiemannianSGD. Changes nothing."""
    version = saved.get("format_version")
    if version is not None and version != FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}: upgrade marsadmm_torch"
        )
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state_dict: it lacks state or param_groups")
    found, expected = ([len(g["params"]) for g in gs] for gs in (saved["param_groups"], groups))
    if found != expected:
        raise ValueError(f"the checkpoint's groups have {found} parameters, and ours {expected}")

    options, states = [], {}
    for packed, group in zip(saved["param_groups"], groups):
        options.append(_options(packed, group))
        shapes = packed.get("shapes") or [param.shape for param in group["params"]]
        for index, shape, param in zip(packed["params"], shapes, group["params"]):
            state, name = saved["state"].get(index, {}), describe(groups, param)
            if tuple(shape) != param.shape:
                raise ValueError(f"the checkpoint has shape {tuple(shape)} for {name}")
            _check_shapes(state, param, terms_of(group, param), name)
            if state:
                states[param] = {key: _placed(value, param) for key, value in state.items()}
    return options, states


def _options(packed: Group, group: Group) -> Group:
    if not packed.keys() >= _GEOOPT_OPTIONS:
        raise ValueError("the checkpoint comes from neither MARSADMM nor RiemannianSGD")
    # What a checkpoint of RiemannianSGD does not say.
    options = {"auto_lr": False, "paper": False, "step": 0, "stabilize": None}
    options |= {key: group[key] for key in ("penalty_weight", "skip_nonfinite")}
    options |= {key: value for key, value in packed.items() if key != "shapes"}
    options |= {key: group[key] for key in _NOT_SAVED}
    check_values(options)
    return options


def _check_shapes(state: State, param: Tensor, terms: list[Term], name: str) -> None:
    shapes = dict.fromkeys(_SHAPED_LIKE_PARAMETER, param.shape)
    shapes |= {key: term.shape for term in terms for key in (term.auxiliary_key, term.dual_key)}
    for key, value in state.items():
        if key in shapes and value.shape != shapes[key]:
            raise ValueError(
                f"the checkpoint's {key} has shape {tuple(value.shape)}, "
                f"but {name} needs {tuple(shapes[key])}"
            )
        if key not in shapes and is_split_key(key):
            raise ValueError(
                f"the checkpoint holds a penalty's state ({key}) that {name} has no penalty for: "
                "build the optimizer with the same penalties and operators"
            )


def _placed(value: Any, param: Tensor) -> Any:
    if isinstance(value, torch.Tensor):
        return value.detach().to(param.device, working_dtype(param), copy=True)
    return value
