"""The checkpoint format: torch.optim's, with a version, and without penalties and operators."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .._geometry import manifold_of
from .._geometry.folded import WeightManifold
from .._options import check_values, describe, is_note_on_an_option
from .._penalties.terms import Term, is_split_key
from .._ranks.shards import is_dtensor, shared_out, whole
from .._rules import RULES
from .._runtime.warn import warn
from .._tensors import OPTIONAL, STEPS, Group, State, States, held, hold, read, working_dtype
from . import adam
from .formats import FORMAT_VERSION, added_after
from .migration import fingerprint_of, is_format_2

# What a group keeps besides its options. The version is here too, because
# torch.distributed.checkpoint keeps nothing outside `state` and `param_groups`.
RUNNING = {"step": 0, "step_size": 0.0, "peak_lr": 0.0, "trust": 0.0, "first_gap": None}
RUNNING["format_version"] = FORMAT_VERSION

# What a checkpoint or a pickle may not say.
UNSAID = {"auto_lr": False, "paper": False, "adamw": False, "stabilize": None, "fused": None}
UNSAID |= {"maximize": False, "decoupled_weight_decay": False}

_NO_GAP = -1.0  # is saved for a `first_gap` of None
_SHAPED_LIKE_PARAMETER = {"master", "previous", "iterate"}.union(*(rule.tensors for rule in RULES))
_NOT_SAVED = ("penalty", "operator", "fused")
_OF_PARAMETERS = ("shapes", "manifolds", "has_state")  # lists that only a checkpoint's groups have
_OURS_IF_UNSAID = ("penalty_weight", "penalty_only", "skip_nonfinite")
_GEOOPT_OPTIONS = {"lr", "momentum", "dampening", "weight_decay", "nesterov"}


class Unpacked(NamedTuple):
    options: list[Group]
    states: States
    patterns: dict[Tensor, Tensor]  # for KeepZeros, of parameters that had taken no step


def pack(saved: dict[str, Any], groups: list[Group], states: States) -> dict[str, Any]:
    """Our checkpoint from torch's groups. Most tensors are the live ones, as in torch.optim."""
    # The paper's beta may still be on its device.
    betas = {id(b): b for state in states.values() if torch.is_tensor(b := state.get("beta"))}
    values = dict(zip(betas, read(list(betas.values()))))
    packed_groups, packed_states = [], {}
    for packed, group in zip(saved["param_groups"], groups):
        params = group["params"]
        for index, param in zip(packed["params"], params):
            if (state := states.get(param)) is not None:
                packed_states[index] = _plain({k: values.get(id(v), v) for k, v in state.items()})
        packed = upgraded(packed) | dict.fromkeys(_NOT_SAVED)
        packed["first_gap"] = _NO_GAP if packed["first_gap"] is None else packed["first_gap"]
        for key in ("lr", "penalty_weight"):
            packed[key] = packed[key] if torch.is_tensor(packed[key]) else float(packed[key])
        packed["shapes"] = [list(param.shape) for param in params]
        packed["manifolds"] = [manifold_name(manifold_of(param)) for param in params]
        packed["has_state"] = [bool(states.get(param, {}).get(STEPS)) for param in params]
        packed_groups.append(_plain(packed))
    return {"state": packed_states, "param_groups": packed_groups, "format_version": FORMAT_VERSION}


def manifold_name(manifold: geoopt.Manifold) -> str:
    """Of the set of points. The metric may change between runs."""
    if isinstance(manifold, WeightManifold | geoopt.Scaled):
        along = getattr(manifold, "dim", None)
        return manifold_name(manifold.base) + ("" if along is None else f" along dimension {along}")
    kinds = (geoopt.Stiefel, geoopt.Sphere, geoopt.Stereographic, geoopt.Euclidean)
    return next((kind for kind in kinds if isinstance(manifold, kind)), type(manifold)).__name__


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """torch.load(weights_only=True) refuses NumPy's scalars, and a broadcast ignores strides."""

    def convert(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(convert, value))
        if isinstance(value, Tensor):
            return value.contiguous()
        if isinstance(value, bool) or not isinstance(value, Real):
            return value
        return int(value) if isinstance(value, Integral) else float(value)

    return {key: convert(value) for key, value in values.items()}


def unpack(
    saved: dict[str, Any], groups: list[Group], terms: Mapping[Tensor, list[Term]]
) -> Unpacked:
    """The options and state in our checkpoint, one of geoopt's or AdamW's. Changes nothing."""
    for part in (saved, *saved.get("param_groups", ())):
        if (version := part.get("format_version")) not in (None, *range(1, FORMAT_VERSION + 1)):
            raise ValueError(
                f"the checkpoint has format version {version}, and this release reads up to "
                f"version {FORMAT_VERSION}: upgrade marsadmm_torch"
            )
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state_dict: it lacks state or param_groups")
    found, expected = ([len(g["params"]) for g in gs] for gs in (saved["param_groups"], groups))
    if found != expected:
        raise ValueError(f"the checkpoint's groups have {found} parameters, and ours {expected}")

    result, lost = Unpacked([], {}, {}), []
    for number, (packed, group) in enumerate(zip(saved["param_groups"], groups)):
        # torch fills in the keys that a checkpoint lacks, from the optimizer that it loads into.
        absent = added_after(packed.get("format_version") or FORMAT_VERSION)
        packed = _without(absent, packed)
        if number in saved.get("stepped_weights", ()):  # format 5
            packed["stepped_weight"] = saved["stepped_weights"][number]
        result.options.append(_options(packed, group))
        for position, (index, param) in enumerate(zip(packed["params"], group["params"])):
            # Given the optimizer itself, torch.distributed.checkpoint loads under the index's text.
            state = saved["state"].get(index, {}) | saved["state"].get(str(index), {})
            state = _without(absent, state)
            state = adam.state_of(state, packed, param) if "exp_avg" in state else state
            if index in saved.get("finalized", ()) and not is_dtensor(param):  # formats 4 and 5
                hold(state, "fingerprint", fingerprint_of(saved["finalized"][index], param))
            for term in terms[param] if state.get(STEPS) == 0 else ():
                if (
                    term.is_fixed
                    and getattr(state.get(term.support_key), "shape", 0) == param.shape
                ):
                    result.patterns[param] = _placed("support", state[term.support_key], param)
            state = _in_use(state)
            try:
                _check_parameter(packed, position, param)
                _check_shapes(state, param, terms[param])
            except ValueError as error:
                raise ValueError(f"{describe(groups, param)}: {error}") from None
            if state:
                result.states[param] = {k: _placed(k, state[k], param) for k in sorted(state)}
            if "has_state" in packed and packed["has_state"][position] and STEPS not in state:
                lost.append(param)
    if lost:
        warn(
            f"the saved state of {describe(groups, lost[0])} has not reached the optimizer "
            f"({len(lost)} in all). torch's set_state_dict leaves out frozen parameters: set "
            "requires_grad=True on them while you load."
        )
    return result


def _without(absent: set[str], values: dict[str, Any]) -> dict[str, Any]:
    """For a key that a flattened checkpoint lacks, torch gives an empty dict."""
    return {
        key: value
        for key, value in values.items()
        if key not in absent and not (isinstance(value, dict) and not value)
    }


def _in_use(state: State) -> State:
    """Without the zeros that stand for tensors that a parameter does not have."""
    if state.get(STEPS) == 0:  # it has taken no step, but it may have been finalised
        keys = [key for key in ("iterate", "fingerprint") if held(state, key) is not None]
        return {name: state[name] for key in keys for name in (key, f"has_{key}")}
    return state | {key: False for key in OPTIONAL if key in state and held(state, key) is None}


def upgraded(group: Group) -> Group:
    """With what a group of an earlier format, or of another optimizer, does not say."""
    options: Group = RUNNING | UNSAID | group | {"format_version": FORMAT_VERSION}
    options.setdefault("stepped_weight", float(options["penalty_weight"]))
    if options["adamw"]:
        options.setdefault("lr_per_point", False)
    # Format 1 and RiemannianSGD ignore `maximize`, and torch's optimizers obey it.
    if "format_version" not in group and not (options["adamw"] or "foreach" in group):
        options |= {"maximize": False, "trust": 0.0}  # trust meant less in format 1
    return options


def _options(packed: Group, group: Group) -> Group:
    if packed.get("differentiable"):
        raise ValueError("the checkpoint has differentiable=True, which MARSADMM cannot be")
    if adam.has_saved(packed):
        packed = adam.options_of(packed, group)
    elif not packed.keys() >= _GEOOPT_OPTIONS:
        raise ValueError("the checkpoint comes from neither MARSADMM, geoopt nor AdamW")
    options = {key: group[key] for key in _OURS_IF_UNSAID if key in group}
    options |= {key: value for key, value in packed.items() if key not in _OF_PARAMETERS}
    if options.get("first_gap") == _NO_GAP:
        options["first_gap"] = None
    if isinstance(options.get("betas"), list):  # torch has taken the tuple apart
        options["betas"] = tuple(options["betas"])
    options = upgraded(options) | {key: group[key] for key in _NOT_SAVED}
    check_values(options)
    if not packed.keys() & {"format_version", "paper"}:
        _warn_of_unknown(packed, options.keys() - packed.keys() | group.keys())
    return options


def _warn_of_unknown(packed: Group, known: set[str]) -> None:
    """Such a key may be the user's own note, so it is kept. But it may be an option too."""
    known = known | {"betas", "eps", *adam.SWITCHES, "lr_per_point", "param_names"}
    odd = [key for key, value in packed.items() if key not in known and isinstance(value, Real)]
    if odd := [key for key in odd if packed[key] and not is_note_on_an_option(key)]:
        warn(f"the checkpoint has {odd[0]}={packed[odd[0]]}, which has no effect in MARSADMM")


def _check_parameter(packed: Group, position: int, param: Tensor) -> None:
    # A full state dict loses the empty list that is the shape of a scalar.
    shapes = packed.get("shapes", ())
    shape = tuple(shapes[position] or ()) if position < len(shapes) else ()
    if "shapes" in packed and shape != param.shape:
        raise ValueError(f"the checkpoint has shape {shape} for it")
    ours = manifold_name(manifold_of(param))
    if "manifolds" in packed and (theirs := packed["manifolds"][position]) != ours:
        raise ValueError(
            f"its manifold is {ours}, but the checkpoint's is {theirs}. to_empty, from_pretrained "
            "and load_state_dict(assign=True) turn a ManifoldParameter into a plain one; "
            "orthogonal() and unit_norm() survive them."
        )


def _check_shapes(state: State, param: Tensor, terms: list[Term]) -> None:
    shapes: dict[str, Any] = dict.fromkeys(_SHAPED_LIKE_PARAMETER, param.shape)
    shapes["visits"] = param.shape[:1]
    if is_format_2(state):
        del shapes["start"]  # a sketch
    for term in terms:
        shapes |= dict.fromkeys(term.keys, term.image.shape)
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
    if key == "fingerprint":
        return tuple(value.tolist())
    dtype = (
        working_dtype(param).to_complex() if value.is_complex() else working_dtype(param).to_real()
    )
    dtype = torch.bool if value.dtype == torch.bool else dtype
    value = value.detach().to(param.device, dtype, copy=True)
    if is_dtensor(value) or value.shape != param.shape or key == "visits":
        return value if is_dtensor(param) else whole(value)
    return shared_out(param, value)
