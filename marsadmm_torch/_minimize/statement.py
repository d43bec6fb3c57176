"""Checks the arguments of `minimize`, and states them as the solver's problem."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._operators import IDENTITY, maps_of
from .._options import check_parameter, describe
from .._penalties.counts import Count, KeepZeros
from .._penalties.strength import strength_of
from .._penalties.terms import check_fit, check_is_penalty, pairs
from .._penalties.traits import safe_prox, stated
from .._ranks.shards import is_dtensor
from .._solver.lagrangian import Split
from .._tensors import Group, overlapping

Loss = Callable[[], Tensor]

_KEYS = ("params", "param_names", "name", "penalty", "operator", "penalty_weight")


class Stated(NamedTuple):
    """A term as the user gave it."""

    name: str
    penalty: Any
    function: Callable[[], Tensor]
    weight: float = 1.0
    is_frozen: bool = False


def groups_of(params: Any, penalty: Any, operator: Any) -> list[Group]:
    given: list[Any] = [params] if isinstance(params, Tensor | dict) else list(params)
    if not given:
        raise ValueError("minimize got no parameters")
    groups = []
    for own in given if isinstance(given[0], dict) else [{"params": given}]:
        if unknown := [key for key in own if key not in _KEYS]:
            raise ValueError(
                f"minimize takes no option {unknown[0]!r} in a group, only {', '.join(_KEYS[3:])}"
            )
        inherited = {} if "penalty" in own and own["penalty"] is None else {"operator": operator}
        group = {"penalty": penalty, "operator": None, "penalty_weight": 1.0} | inherited | own
        listed = [own["params"]] if isinstance(own["params"], Tensor) else list(own["params"])
        if listed and all(isinstance(pair, tuple) for pair in listed):
            group["param_names"], listed = map(list, zip(*listed))
        group["params"], weight = listed, group["penalty_weight"]
        if group["operator"] is not None and group["penalty"] is None:
            raise ValueError("an operator needs a penalty to act on its result")
        if not (isinstance(weight, Real | Tensor) and 0 <= float(weight) < math.inf):
            raise ValueError(f"penalty_weight must be finite and non-negative, got {weight!r}")
        groups.append(group)
    return groups


def variables_of(groups: list[Group]) -> list[Tensor]:
    """The parameters that are not frozen."""
    params = [param for group in groups for param in group["params"]]
    if odd := [param for param in params if not isinstance(param, Tensor)]:
        raise TypeError(f"parameters must be tensors, got {type(odd[0]).__name__}")
    params = list(dict.fromkeys(params))
    for param in params:
        check_parameter(param)
        name = describe(groups, param)
        if is_dtensor(param) or param.dtype.to_real() not in (torch.float32, torch.float64):
            raise TypeError(f"minimize needs whole tensors in float32 or float64, unlike {name}")
        if not param.is_leaf:
            raise ValueError(f"{name} is computed from other tensors; pass those, or detach it")
        if not param.isfinite().all():
            raise ValueError(f"{name} has NaN or infinite values")
    if not (free := [param for param in params if param.requires_grad and param.numel()]):
        raise ValueError("no parameter can move: set requires_grad=True")
    if len({param.device for param in free}) > 1:
        raise ValueError("minimize needs all parameters on one device")
    if pair := overlapping(free):
        raise ValueError(
            f"{' and '.join(describe(groups, own) for own in pair)} share their memory"
        )
    return free


def terms_of(groups: list[Group], terms: Iterable[Any]) -> Iterator[Stated]:
    for group in groups:
        for param in dict.fromkeys(group["params"]):
            for penalty, operator in pairs(group):
                check_is_penalty(penalty)
                name = f"the {type(penalty).__name__} of {describe(groups, param)}"
                maps = IDENTITY if operator is None else maps_of(operator, param.detach())
                yield Stated(
                    name,
                    penalty,
                    partial(maps.traced, param),
                    float(group["penalty_weight"]),
                    not (param.requires_grad and param.numel()),
                )
    for index, pair in enumerate(terms):
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[1])):
            raise TypeError(
                "terms is a list of pairs of a penalty and a function of no arguments, such as "
                f"[(L1(0.1), lambda: A @ x)]; item {index} is not"
            )
        check_is_penalty(pair[0])
        yield Stated(f"term {index} ({type(pair[0]).__name__})", *pair)


def split_of(term: Stated, params: list[Tensor]) -> Split:
    """It calls the term's function once."""
    name, penalty, function = term.name, term.penalty, term.function
    image = function()
    if not (isinstance(image, Tensor) and (image.is_floating_point() or image.is_complex())):
        raise TypeError(f"{name} must give a floating-point tensor, not {type(image).__name__}")
    if not image.isfinite().all():
        raise ValueError(f"{name} gives NaN or infinite values at the start")
    if not (image.requires_grad or term.is_frozen):
        raise ValueError(f"{name} does not depend on the parameters through torch's operations")
    if isinstance(penalty, Count) and penalty.shared:
        raise ValueError(f"{name} is shared; give minimize one term on torch.cat of the parameters")
    if isinstance(penalty, KeepZeros):
        penalty = penalty.of_pattern(image != 0)
    zeros = torch.zeros_like(image, requires_grad=False)
    check_fit(penalty, zeros + 1)
    if (constrained := stated(penalty, "is_constraint")) is None:
        entry = float(image.detach().abs().mean()) or 1.0
        constrained = strength_of(partial(safe_prox, penalty), zeros, entry, None).constrained
    owner = next((param for param in params if param is image), None)
    return Split(name, penalty, function, constrained, zeros, term.weight, owner)


def check_loss(loss: Loss | None) -> None:
    """It calls the loss once."""
    if loss is None:
        return
    if not callable(loss):
        raise TypeError("loss must be a function of no arguments, such as lambda: f(x), or None")
    try:
        value = loss()
    except torch.linalg.LinAlgError as error:
        raise ValueError(f"the start is outside the loss's domain: {error}") from error
    if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
        found = f"{value.dtype} of shape {tuple(value.shape)}" if torch.is_tensor(value) else value
        raise ValueError(f"the loss must return a real scalar tensor, and returned {found}")
    if not value.isfinite():
        raise ValueError(f"the loss is not finite at the start: it is {value.item()}")
    if not value.requires_grad:
        raise ValueError(
            "the loss does not depend on the parameters through torch's operations. If there is no "
            "smooth part, pass None"
        )
