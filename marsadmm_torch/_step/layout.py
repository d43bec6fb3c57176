"""Brings a parameter's state in line with its rule, its penalties, its dtype and its device."""

from typing import Any

import torch
from torch import Tensor

from .._checkpoint.migration import brought_forward
from .._kernels.job import Setup
from .._penalties.terms import is_split_key
from .._ranks.shards import laid_out_as, local, local_gradient
from .._rules.common import Options, Start
from .._tensors import (
    OPTIONAL,
    Layout,
    State,
    held,
    hold,
    laid_like,
    layout_of,
    working_dtype,
    working_point,
)
from .view import head_start, is_new

StateLayout = tuple[list[str], list[Layout | None]]  # its keys, and its tensors


def of_state(setup: Setup, state: State) -> StateLayout:
    tensors = [layout_of(local(state[key])) if key in state else None for key in setup.keys]
    return list(state), tensors


def empty_like_state(point: Tensor, has_gaps: bool) -> Tensor:
    order = torch.contiguous_format if has_gaps else torch.preserve_format
    return torch.empty_like(point, dtype=working_dtype(point), memory_format=order)


def blank(setup: Setup) -> State:
    """The state before the first step, with False in the place of each tensor."""
    state: State = {"by_rows": False, **setup.rule.numbers, **dict.fromkeys(setup.keys, False)}
    for key in OPTIONAL:
        if key != "visits" or setup.rule.automatic:
            hold(state, key, None)
    for term in setup.terms:
        if not term.operator.is_linear:
            state[term.norm_key] = term.operator.norm
        if term.is_count:
            state |= {term.head_start_key: 0.0, term.density_key: 1.0}
    return state


def completed(setup: Setup, options: Options, old: State, pattern: Tensor | None) -> State:
    """A state with just what the step needs. It shares tensors with `old`, which stays."""
    param, rule = setup.param, setup.rule
    found = {} if is_new(old) else {key: _placed(setup, key, old[key]) for key in old}
    found = {key: value for key, value in found.items() if value is not None}
    iterate = held(found, "iterate")  # a checkpoint may be asked for after `eval()`
    x = local(param) if iterate is None else local(iterate).to(param.dtype)
    x = working_point(x, local(found.get("master")))
    found = brought_forward(found, x, options.group, rule, setup.geometry, setup.terms)
    state = {key: found.get(key, first) for key, first in blank(setup).items()}
    for key in state.keys() & OPTIONAL:
        hold(state, key, held(found, key))
    for key, first in rule.numbers.items():  # earlier formats have some as whole numbers
        state[key] = state[key] if isinstance(state[key], Tensor) else type(first)(state[key])
    wanted = empty_like_state(x, setup.has_gaps)
    for key in setup.keys:
        own = local(found[key]) if key in found else _first(setup, options, key, x, pattern)
        if own.shape == x.shape and own.shape != ():
            own = laid_like(own, wanted, own.dtype)
        state[key] = laid_out_as(param, own.resolve_neg())
    for term in setup.terms:
        if term.is_count:
            state[term.head_start_key] = zeros = head_start(term, param, found)
            if term.is_fixed:  # its head start is its share of zeros
                state[term.density_key] = (1 - zeros) or 1.0
    return state


def _placed(setup: Setup, key: str, value: Any) -> Any:
    """On the parameter's device, in its dtype. None for the state of a term that is gone."""
    if not isinstance(value, Tensor) or key in ("beta", "fingerprint"):
        return value
    if is_split_key(key):
        if [value.shape] != [term.image.shape for term in setup.terms if key in term.keys]:
            return None
    elif key in setup.keys and key != "start" and value.shape != setup.param.shape:
        raise ValueError(f"its {key} has shape {tuple(value.shape)}")
    return value.to(setup.param.device, dtype_of(setup, key))


def dtype_of(setup: Setup, key: str) -> torch.dtype:
    images = [term.image.dtype for term in setup.terms if key in term.keys]
    dtype = images[0] if images else working_dtype(setup.param)
    if key == "visits" or (key == "squares" and not setup.as_real):
        return dtype.to_real()
    return torch.bool if key.startswith("support") else dtype


def within_bounds(setup: Setup, x: Tensor) -> Tensor:
    """Where the travel is measured from. The jump into a box is no move that a force could undo."""
    for term in setup.terms:
        if not term.is_count and term.is_held(setup.geometry, setup.rule):
            x = term.on(setup.cut).prox(x, 0.0)
    return x


def _first(setup: Setup, options: Options, key: str, x: Tensor, pattern: Tensor | None) -> Tensor:
    param, start = setup.param, setup.rule.tensors.get(key)
    if key == "start":
        return within_bounds(setup, x).clone()
    if start is Start.POINT or key == "master":
        return x.clone()
    if start is Start.GRADIENT and param.grad is not None:
        gradient = local_gradient(param, param.grad).to_dense()
        return torch.empty_like(x).copy_(gradient).mul_(options.sign)
    for term in setup.terms:
        if key == term.auxiliary_key:
            return term.operator.apply(x).clone()
        if key == term.support_key and term.is_direct and (term.is_fixed or options.step > 1):
            # One that starts late may have been pruned while it waited.
            return pattern.to(x.device) if term.is_fixed and pattern is not None else x != 0
        if key in term.keys:
            shaped = x if term.is_direct else term.image
            return torch.full_like(shaped, key == term.support_key, dtype=dtype_of(setup, key))
    return torch.zeros_like(x, dtype=dtype_of(setup, key))
