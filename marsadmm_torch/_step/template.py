"""Each parameter's state as a checkpoint has it, with the same keys and types at every moment.

torch.distributed.checkpoint loads into a new optimizer's `state_dict`, and only a tensor into a
tensor. It has that optimizer lay out its state first, by a step that is none.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._checkpoint import fingerprint
from .._kernels.job import Setup
from .._ranks.shards import laid_out_as, local
from .._runtime.precision import exact_maths
from .._tensors import OPTIONAL, State, States, held, hold
from . import layout
from .gather import idle_job, set_up
from .plan import GroupPlan, Plan, Slot
from .view import is_new


def is_asked_for(plan: Plan) -> bool:
    """Such a step has a learning rate of 0, and gradients of 0."""
    if any(group.options.lr for group in plan.groups):
        return False
    params = [param for param in plan.params() if param.grad is not None]
    real = any(local(param.grad).to_dense().any() for param in params)
    return bool(params) and not plan.peers.on_any_shard(params, [real])[0]


def lay_out(plan: Plan, states: States) -> None:
    """Gives each parameter a state of no steps. It has all keys, and as yet no tensors."""
    with exact_maths():
        for group in plan.groups:
            for slot in group.slots:
                if slot.param.grad is not None:
                    states[slot.param].update(layout.blank(set_up(group, slot)[0]))


def saved_states(plan: Plan, states: States) -> States:
    """Of the parameters that train or have trained. A tensor that one lacks is saved as zeros."""
    # Accelerate asks a new optimizer for its state_dict, and moves that to the GPU unsharded.
    is_empty = not any(states.values())
    uses_previous = any(group.rule.corrects for group in plan.groups)
    found: States = {}
    with exact_maths():
        for group in plan.groups:
            for slot in group.slots:
                param, live = slot.param, states.get(slot.param, {})
                if not (live or param.requires_grad) or is_lazy(param):
                    continue
                setup = set_up(group, slot)[0]
                state = _completed(group, slot, setup, live)
                for key in (*setup.keys, *OPTIONAL):
                    if state.get(key) is False and (key != "previous" or uses_previous):
                        state[key] = _zeros(setup, key, is_empty)
                found[param] = state
    return found


def _completed(group: GroupPlan, slot: Slot, setup: Setup, live: State) -> State:
    """A state of an earlier format, or of another rule, is saved as the next step would have it."""
    if not is_new(live):
        try:
            state = dict(idle_job(group, slot, live).state)
        except ValueError:  # the next step will refuse this state, but it need not be lost
            state = dict(live)
    else:
        state = layout.blank(setup)
        for term in setup.terms:
            if term.is_fixed and slot.param in group.patterns:
                state[term.support_key] = laid_out_as(slot.param, group.patterns[slot.param])
    hold(state, "iterate", held(live, "iterate"))
    if (numbers := held(live, "fingerprint")) is not None:
        numbers = torch.as_tensor(numbers, dtype=torch.float32, device=slot.param.device)
    hold(state, "fingerprint", numbers)
    return state


def _zeros(setup: Setup, key: str, is_empty: bool) -> Tensor:
    param = setup.param
    dtype = layout.dtype_of(setup, key)
    shape: Any = None  # if it is not the parameter's
    if key == "fingerprint":
        dtype, shape = torch.float32, (fingerprint.LENGTH,)
    elif key == "visits":
        shape = param.shape[:1]
    for term in setup.terms:
        shape = term.image.shape if key in term.keys and not term.is_direct else shape
    if is_empty or shape is not None:
        return torch.zeros((0,) if is_empty else shape, dtype=dtype, device=param.device)
    return laid_out_as(param, torch.zeros(local(param).shape, dtype=dtype, device=param.device))
