"""Brings a parameter's state in line with its rule, its penalties, its dtype and its device."""

from typing import Any

import torch
from torch import Tensor

from .._checkpoint.migration import brought_forward
from .._kernels.job import Job
from .._penalties.terms import is_split_key
from .._ranks.shards import laid_out_as, local, local_gradient
from .._records import AVERAGE
from .._rules.common import Start
from .._tensors import OPTIONAL, STEPS, State, laid_like, working_dtype, working_point
from .view import head_start, is_new


def of(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device


def like(job: Job, point: Tensor) -> Tensor:
    """An empty tensor that is laid out as the job's x and state are."""
    order = torch.contiguous_format if job.has_gaps else torch.preserve_format
    return torch.empty_like(point, dtype=working_dtype(point), memory_format=order)


def keys_of(job: Job) -> tuple[str, ...]:
    """Of the tensors in its state."""
    rule, keys = job.rule, list(job.rule.tensors)
    if rule.estimator != AVERAGE and job.options.group["momentum"] == 0:
        keys.remove(rule.memory)
    for term in job.terms:
        if not term.is_held(job.geometry, rule):
            keys += [term.dual_key] + [term.auxiliary_key] * (rule.estimator != AVERAGE)
        keys += [term.support_key] * term.is_count
    return (*keys, *["master"] * (working_dtype(job.param) is not job.param.dtype))


def in_order(job: Job, live: State | None, pattern: Tensor | None) -> tuple[State, State]:
    """The live state if it fits, or else one to take its place. And this rank's tensors of it."""
    if live and live.get(STEPS) and live.keys() == job.state_keys:
        tensors = {key: local(live[key]) for key in job.keys}
        if [*map(of, tensors.values())] == job.state_layout:
            return live, tensors
    state = completed(job, live or {}, pattern)
    tensors = {key: local(state[key]) for key in job.keys}
    job.state_keys, job.state_layout = frozenset(state), [*map(of, tensors.values())]
    return state, tensors


def completed(job: Job, old: State, pattern: Tensor | None) -> State:
    """A state with just what the step needs. It shares tensors with `old`, which stays."""
    param, rule = job.param, job.rule
    found = {} if is_new(old) else {key: _placed(job, key, old[key]) for key in old}
    found = {key: value for key, value in found.items() if value is not None}
    x = working_point(local(param), local(found.get("master")))
    found = brought_forward(found, x, job.options.group, rule, job.geometry, job.terms)
    state = dict.fromkeys((*OPTIONAL, "by_rows"), False) | dict(rule.numbers)
    state = {key: found.get(key, default) for key, default in state.items()}
    wanted = like(job, x)
    for key in job.keys:
        own = local(found[key]) if key in found else _first(job, key, x, pattern)
        if own.shape == x.shape and own.shape != ():
            own = laid_like(own, wanted, own.dtype)
        state[key] = laid_out_as(param, own.resolve_neg())
    for term in job.terms:
        if term.is_count:
            key = term.head_start_key
            state[key] = head_start(term, param, found)
            state[term.density_key] = found.get(term.density_key, 1.0)
            if term.is_fixed:  # its head start is its share of zeros
                state[term.density_key] = (1 - state[key]) or 1.0
    return state


def _placed(job: Job, key: str, value: Any) -> Any:
    """On the parameter's device, in its dtype. None for the state of a term that is gone."""
    if not isinstance(value, Tensor) or key == "beta":
        return value
    if is_split_key(key):
        if [value.shape] != [term.image.shape for term in job.terms if key in term.keys]:
            return None
    elif key in job.keys and key != "start" and value.shape != job.param.shape:
        raise ValueError(f"its {key} has shape {tuple(value.shape)}")
    return value.to(job.param.device, _dtype(job, key))


def _dtype(job: Job, key: str) -> torch.dtype:
    images = [term.image.dtype for term in job.terms if key in term.keys]
    dtype = images[0] if images else working_dtype(job.param)
    if key == "squares" and not job.as_real:
        return dtype.to_real()
    return torch.bool if key.startswith("support") else dtype


def _first(job: Job, key: str, x: Tensor, pattern: Tensor | None) -> Tensor:
    param, start = job.param, job.rule.tensors.get(key)
    if start is Start.POINT or key == "master":
        return x.clone()
    if start is Start.GRADIENT and param.grad is not None:
        gradient = local_gradient(param, param.grad).to_dense()
        return torch.empty_like(x).copy_(gradient).mul_(job.options.sign)
    for term in job.terms:
        if key == term.auxiliary_key:
            return term.operator.apply(x).clone()
        if key == term.support_key and term.is_direct and (term.is_fixed or job.options.step > 1):
            # One that starts late may have been pruned while it waited.
            return pattern.to(x.device) if term.is_fixed and pattern is not None else x != 0
        if key in term.keys:
            shaped = x if term.is_direct else term.image
            return torch.full_like(shaped, key == term.support_key, dtype=_dtype(job, key))
    return torch.zeros_like(x, dtype=_dtype(job, key))
