"""The checkpoint format: torch.optim's, with a version, and without penalties and operators."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._geometry import manifold_of
from .._geometry.folded import WeightManifold
from .._penalties.terms import Term, is_split_key
from .._step.layout import REPORTED
from .._step.travel import sketch_shape
from .._step.view import SHAPED_LIKE_PARAMETER
from .._tensors import Group, State, working_dtype
from .options import check_values, describe

FORMAT_VERSION = 2

# What a group keeps besides its options. The version is here too, because
# torch.distributed.checkpoint keeps nothing outside `state` and `param_groups`.
RUNNING = {"step": 0, "step_size": 0.0, "peak_lr": 0.0, "trust": 0.0, "first_gap": None}
RUNNING["format_version"] = FORMAT_VERSION

_NOT_SAVED = ("penalty", "operator", "fused")
_GEOOPT_OPTIONS = {"lr", "momentum", "dampening", "weight_decay", "nesterov"}


def pack(saved: dict[str, Any], groups: list[Group]) -> dict[str, Any]:
    """Our checkpoint from torch's. Its tensors are the live ones, as in torch.optim."""
    return saved | {
        "format_version": FORMAT_VERSION,
        "state": {index: _plain(state) for index, state in saved["state"].items()},
        "param_groups": [
            _plain(packed)
            | dict.fromkeys(_NOT_SAVED)
            | {"shapes": [list(param.shape) for param in group["params"]]}
            | {"manifolds": [_name(manifold_of(param)) for param in group["params"]]}
            for packed, group in zip(saved["param_groups"], groups)
        ],
    }


def _name(manifold: geoopt.Manifold) -> str:
    """Of the set of points. The metric may change between runs."""
    if isinstance(manifold, WeightManifold | geoopt.Scaled):
        along = getattr(manifold, "dim", None)
        return _name(manifold.base) + ("" if along is None else f" along dimension {along}")
    kinds = (geoopt.Stiefel, geoopt.Sphere, geoopt.Stereographic, geoopt.Euclidean)
    return next((kind for kind in kinds if isinstance(manifold, kind)), type(manifold)).__name__


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """Without NumPy's scalars, which torch.load(weights_only=True) refuses, or a GPU's."""

    def convert(key: str, value: Any) -> Any:
        if key in (*REPORTED, "beta") and isinstance(value, Tensor):
            return value.item()
        if isinstance(value, bool) or not isinstance(value, Real):
            return value
        return int(value) if isinstance(value, Integral) else float(value)

    return {key: convert(key, value) for key, value in values.items()}


def unpack(
    saved: dict[str, Any], groups: list[Group], terms_of: Callable[[Group, Tensor], list[Term]]
) -> tuple[list[Group], dict[Tensor, State]]:
    """The options and state in a checkpoint of ours or of RiemannianSGD. Changes nothing."""
    for part in (saved, *saved.get("param_groups", ())):
        if (version := part.get("format_version")) not in (None, 1, FORMAT_VERSION):
            raise ValueError(
                f"the checkpoint has format version {version}, and this release reads up to "
                f"version {FORMAT_VERSION}: upgrade marsadmm_torch"
            )
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state_dict: it lacks state or param_groups")
    found, expected = ([len(g["params"]) for g in gs] for gs in (saved["param_groups"], groups))
    if found != expected:
        raise ValueError(f"the checkpoint's groups have {found} parameters, and ours {expected}")

    options, states = [], {}
    for packed, group in zip(saved["param_groups"], groups):
        options.append(_options(packed, group))
        for position, (index, param) in enumerate(zip(packed["params"], group["params"])):
            state = saved["state"].get(index, {})
            try:
                _check_parameter(packed, position, param)
                _check_shapes(state, param, terms_of(group, param))
            except ValueError as error:
                raise ValueError(f"{describe(groups, param)}: {error}") from None
            if state:
                states[param] = {key: _placed(key, value, param) for key, value in state.items()}
    return options, states


def upgraded(group: Group) -> Group:
    """With what a group of format 1, or of RiemannianSGD, does not say."""
    options: Group = {"auto_lr": False, "paper": False, "stabilize": None, "fused": None}
    options = RUNNING | options | group | {"format_version": FORMAT_VERSION}
    if "format_version" not in group:  # there, maximize was ignored and trust meant less
        options |= {"maximize": False, "trust": 0.0}
    return options


def _options(packed: Group, group: Group) -> Group:
    if not packed.keys() >= _GEOOPT_OPTIONS:
        raise ValueError("the checkpoint comes from neither MARSADMM nor RiemannianSGD")
    options = {key: group[key] for key in ("penalty_weight", "skip_nonfinite")}
    options |= {key: value for key, value in packed.items() if key not in ("shapes", "manifolds")}
    options = upgraded(options) | {key: group[key] for key in _NOT_SAVED}
    check_values(options)
    return options


def _check_parameter(packed: Group, position: int, param: Tensor) -> None:
    if "shapes" in packed and (shape := tuple(packed["shapes"][position])) != param.shape:
        raise ValueError(f"the checkpoint has shape {shape} for it")
    ours = _name(manifold_of(param))
    if "manifolds" in packed and (theirs := packed["manifolds"][position]) != ours:
        raise ValueError(
            f"its manifold is {ours}, but the checkpoint's is {theirs}. to_empty, from_pretrained "
            "and load_state_dict(assign=True) turn a ManifoldParameter into a plain one; "
            "orthogonal() and unit_norm() survive them."
        )


def _check_shapes(state: State, param: Tensor, terms: list[Term]) -> None:
    shapes: dict[str, Any] = dict.fromkeys(SHAPED_LIKE_PARAMETER, param.shape)
    shapes["start"] = sketch_shape(param)
    for term in terms:
        shapes |= dict.fromkeys(
            (term.auxiliary_key, term.dual_key, term.support_key), term.image.shape
        )
    for key, value in state.items():
        if key in shapes and isinstance(value, Tensor) and value.shape != shapes[key]:
            raise ValueError(
                f"the checkpoint's {key} has shape {tuple(value.shape)}, not {tuple(shapes[key])}"
            )
        if key not in shapes and is_split_key(key):
            raise ValueError(
                f"the checkpoint holds a penalty's state ({key}) that it has no penalty for: "
                "build the optimizer with the same penalties and operators"
            )


def _placed(key: str, value: Any, param: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return value
    dtype = working_dtype(param).to_real() if key in ("squares", "beta") else working_dtype(param)
    return value.detach().to(
        param.device, torch.bool if value.dtype == torch.bool else dtype, copy=True
    )
