"""Checkpoints of torch's Adam and AdamW, and of geoopt's two Adams. They go on as `adamw`."""

from torch import Tensor

from .._geometry import manifold_of
from .._geometry.moments import from_moments
from .._ranks.shards import whole
from .._tensors import Group, State

SWITCHES = ("amsgrad", "foreach", "capturable", "differentiable")


def has_saved(packed: Group) -> bool:
    return packed.keys() >= {"lr", "betas", "eps", "amsgrad"} and "format_version" not in packed


def _is_geoopts(packed: Group) -> bool:
    return "stabilize" in packed


def options_of(packed: Group, group: Group) -> Group:
    if packed["amsgrad"]:
        raise ValueError("the checkpoint has amsgrad=True, which MARSADMM.adamw lacks")
    options: Group = {"momentum": None, "dampening": 0, "nesterov": False, "adamw": True}
    options["decoupled_weight_decay"] = group["decoupled_weight_decay"]  # old torch does not say
    if _is_geoopts(packed):  # the sparse one has no decay
        options |= {"lr_per_point": True, "weight_decay": 0.0, "decoupled_weight_decay": False}
    return options | {key: value for key, value in packed.items() if key not in SWITCHES}


def state_of(state: State, packed: Group, param: Tensor) -> State:
    force, squares = state["exp_avg"], state["exp_avg_sq"]
    if _is_geoopts(packed) and squares.shape == param.shape:
        force, squares = from_moments(manifold_of(param), force, squares)
    power = whole(squares.real.float().mean()) if squares.numel() else 0.0
    steps = int(state["step"] or packed.get("step", 0))  # geoopt once counted in the group
    return {"count": steps, "power": float(power), "force": force, "squares": squares}
