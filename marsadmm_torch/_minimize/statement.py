"""Checks the arguments of `minimize`, and states them as the solver's problem."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._operators import IDENTITY, BoundOperator, drawn, maps_of, private_generator
from .._options import check_parameter, check_terms, describe
from .._penalties.counts import Count, KeepZeros
from .._penalties.strength import strength_of
from .._penalties.terms import check_fit, check_is_penalty, pairs
from .._penalties.traits import safe_prox, stated
from .._ranks.shards import is_dtensor
from .._structure.split import Split
from .._tensors import Group, dot, overlapping

Loss = Callable[[], Tensor]

_KEYS = ("params", "param_names", "name", "penalty", "operator", "penalty_weight", "preconditioner")


def groups_of(params: Any, penalty: Any, operator: Any, preconditioner: Any) -> list[Group]:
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
        group = {"penalty": penalty, "operator": None, "penalty_weight": 1.0} | inherited
        group |= {"preconditioner": preconditioner} | own
        listed = [own["params"]] if isinstance(own["params"], Tensor) else list(own["params"])
        if listed and all(isinstance(pair, tuple) for pair in listed):
            group["param_names"], listed = map(list, zip(*listed))
        group["params"] = listed
        check_terms(group)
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


def splits_of(
    groups: list[Group], terms: Iterable[Any], variables: list[Tensor]
) -> Iterator[Split]:
    """It calls each term's function once."""
    for group in groups:
        for param in dict.fromkeys(group["params"]):
            for penalty, operator in pairs(group):
                name = f"the {type(penalty).__name__} of {describe(groups, param)}"
                maps, weight = maps_of(operator, param.detach()), float(group["penalty_weight"])
                yield _split(name, penalty, maps, param, variables, weight)
    for index, pair in enumerate(terms):
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[1])):
            raise TypeError(
                "terms is a list of pairs of a penalty and a function of no arguments, such as "
                f"[(L1(0.1), lambda: A @ x)]; item {index} is not"
            )
        name = f"term {index} ({type(pair[0]).__name__})"
        yield _split(name, pair[0], _ignoring_its_argument(pair[1]), None, variables)


def _ignoring_its_argument(function: Callable[[], Tensor]) -> BoundOperator:
    return BoundOperator(lambda _: function(), is_linear=False)


def _split(
    name: str,
    penalty: Any,
    operator: BoundOperator,
    param: Any,
    variables: list[Tensor],
    weight: float = 1.0,
) -> Split:
    check_is_penalty(penalty)
    image = operator.traced(param)
    is_frozen = param is not None and not (param.requires_grad and param.numel())
    if not (isinstance(image, Tensor) and (image.is_floating_point() or image.is_complex())):
        raise TypeError(f"{name} must give a floating-point tensor, not {type(image).__name__}")
    if not image.isfinite().all():
        raise ValueError(f"{name} gives NaN or infinite values at the start")
    if not (image.requires_grad or is_frozen):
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
    if param is None and any(image is variable for variable in variables):
        operator, param = IDENTITY, image
    return Split(name, penalty, constrained, zeros, None, weight, operator, param)


def preconditioners_of(groups: list[Group], variables: list[Tensor]) -> list[Any]:
    """For each variable a function or None. It calls each function once."""
    found = {id(param): group["preconditioner"] for group in groups for param in group["params"]}
    for param in variables:
        if (function := found[id(param)]) is None:
            continue
        name = f"the preconditioner of {describe(groups, param)}"
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        u = drawn(param.detach(), private_generator())
        v = function(u.clone())
        if not (isinstance(v, Tensor) and (v.shape, v.dtype) == (u.shape, u.dtype)):
            raise ValueError(f"{name} must return a tensor with the parameter's shape and dtype")
        if not 0 < dot(u, v.detach()) < math.inf:
            raise ValueError(f"{name} must be positive definite, as an inverse Hessian is")
    return [found[id(param)] for param in variables]


def check_reach(
    groups: list[Group], loss: Tensor | None, splits: list[Split], variables: list[Tensor]
) -> None:
    """Each variable must be in the loss or in a term, and each of those must have a variable."""
    reached = {id(split.param) for split in splits}
    outputs = [(split.name, split.function()) for split in splits if split.param is None]
    for name, output in ([] if loss is None else [("the loss", loss)]) + outputs:
        seed = torch.ones_like(output)
        found = torch.autograd.grad(output, variables, seed, retain_graph=True, allow_unused=True)
        if all(own is None for own in found):
            raise ValueError(
                f"{name} does not depend on any of the parameters that minimize got. Are they "
                "those of a copy?"
            )
        reached |= {id(param) for param, own in zip(variables, found) if own is not None}
    for param in variables:
        if id(param) not in reached:
            raise ValueError(
                f"neither the loss nor a term depends on {describe(groups, param)}. Leave it out, "
                "or freeze it"
            )


def check_loss(loss: Loss | None) -> Tensor | None:
    """It calls the loss once, and returns that."""
    if loss is None:
        return None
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
    return value
