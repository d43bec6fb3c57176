"""Brings a parameter's state in line with its group, its dtype and its device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._control import Rule
from .._geometry import Geometry
from .._penalties.blocks import favouring_blocks
from .._penalties.terms import Term, is_split_key
from .._plumbing.format_1 import adopt
from .._records import AVERAGE, Report
from .._tensors import Group, State, working_dtype
from . import travel
from .view import MEMORY_KEYS, OPTIONAL, held, working_point

REPORTED = Report._fields
_SUPPORT_PERIOD = 10  # choosing the largest entries costs several steps, and they change slowly

Keys = tuple[str | None, ...]


def keys_of(rule: Rule, group: Group, terms: Sequence[Term]) -> Keys:
    """The state behind Tensors' fields from `memory` on, flattened; None where there is none."""
    averaged = rule.estimator == AVERAGE
    return (
        MEMORY_KEYS[rule.estimator] if averaged or group["momentum"] != 0 else None,
        "squares" if rule.scaled else None,
        "average" if averaged else None,
        *(None if averaged else term.auxiliary_key for term in terms),
        *(term.dual_key for term in terms),
        *(term.support_key if term.is_count else None for term in terms),
    )


def is_new(state: State) -> bool:
    return state.get("count") == 0 or state.keys() <= set(OPTIONAL)


def completed(
    old: State, param: Tensor, group: Group, rule: Rule, geometry: Geometry, terms: Sequence[Term]
) -> State:
    """A state with just what the step needs. It shares tensors with `old`, which is not changed."""
    dtype, keys = working_dtype(param), keys_of(rule, group, terms)
    shapes = {
        key: t.image.shape for t in terms for key in (t.auxiliary_key, t.dual_key, t.support_key)
    }
    found: State = {}
    for key, value in ({} if is_new(old) else old).items():
        if isinstance(value, Tensor) and key not in (*REPORTED, "beta"):
            if is_split_key(key) and value.shape != shapes.get(key):
                continue  # its term has been removed, or has changed shape
            expected = travel.sketch_shape(param) if key == "start" else param.shape
            if not is_split_key(key) and value.shape != expected:
                raise ValueError(f"its {key} has shape {tuple(value.shape)}")
            own = dtype.to_real() if key == "squares" else dtype
            value = value.to(param.device, torch.bool if key.startswith("support") else own)
        found[key] = value

    def point() -> Tensor:
        return working_point(param, found.get("master"))

    if rule.estimator == AVERAGE and "force" not in found and found:
        found = adopt(found, point(), group, rule, geometry, terms)
    state = (
        dict.fromkeys((*OPTIONAL, "by_rows"), False)
        | dict.fromkeys(REPORTED, 0.0)
        | rule.progress()._asdict()
    )
    state = {key: found.get(key, default) for key, default in state.items()}
    if dtype != param.dtype:
        state["master"] = found["master"] if "master" in found else point()
    if rule.scaled:
        state["start"] = (
            found["start"] if "start" in found else travel.sketches([point()])[0].clone()
        )
    for key in filter(None, keys):
        state[key] = found[key] if key in found else _first(key, point(), param, group, terms)
    for term in terms:
        if term.is_count:
            state[f"head_start{term.suffix}"] = head_start(term, found, point())
    return state


def head_start(term: Term, state: State, x: Tensor) -> float:
    """The part of its zeros that the start had. Those are kept, and do not wait for the ramp."""
    if (key := f"head_start{term.suffix}") in state:
        return state[key]
    return 0.0 if x.is_meta else term.penalty.progress_of(term.operator.apply(x))


def _first(key: str, x: Tensor, param: Tensor, group: Group, terms: Sequence[Term]) -> Tensor:
    if key == "average":
        return x.clone()
    if key == "momentum_buffer" and param.grad is not None:  # RiemannianSGD's start
        return torch.empty_like(x).copy_(param.grad.to_dense()).mul_(-1 if group["maximize"] else 1)
    for term in terms:
        if key == term.auxiliary_key:
            return term.operator.apply(x).clone()
        if key in (term.dual_key, term.support_key):
            zeros = torch.zeros_like(x if term.is_direct else term.image)
            return zeros if key == term.dual_key else zeros == 0
    return torch.zeros_like(x.real if key == "squares" else x)


def support_is_due(state: State) -> bool:
    return state["count"] % _SUPPORT_PERIOD == 0


def next_support(term: Term, state: State, x: Tensor, dual: Tensor, geometry: Geometry) -> Tensor:
    """The entries that the prox keeps, with the share of zeros that is due."""
    u = term.operator.apply(x)
    if state["rho"]:
        u = u.sub(dual, alpha=1 / (state["rho"] * term.factor))
    had = head_start(term, state, x)
    progress = max(term.penalty.progress(state["count"]), had)
    if term.is_direct and had < 1:
        u = favouring_blocks(term.penalty, u, geometry, progress)
    return torch.empty_like(dual, dtype=torch.bool).copy_(term.penalty.support(u, progress))


def laid_like(tensor: Tensor | None, x: Tensor) -> Tensor | None:
    """With x's strides, and with no pending negation for the compiled kernel to miss."""
    if tensor is None or (tensor.stride() == x.stride() and not tensor.is_neg()):
        return tensor
    return torch.empty_strided(x.shape, x.stride(), dtype=tensor.dtype, device=x.device).copy_(
        tensor
    )


def with_spare_slots(state: State, param: Tensor) -> State:
    """A template for torch.distributed.checkpoint, which loads a tensor only into a tensor."""
    x = working_point(param, state.get("master"))
    return state | {key: x.clone() for key in OPTIONAL if held(state, key) is None}
