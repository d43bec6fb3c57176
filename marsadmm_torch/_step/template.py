"""torch.distributed.checkpoint has a new optimizer lay out its state, by a step that is none."""

import torch

from .._checkpoint.migration import FORMAT_2_NUMBERS
from .._checkpoint.spare import LATER_KEYS
from .._ranks.shards import laid_out_as, local
from .._runtime.precision import exact_maths
from .._tensors import OPTIONAL, States, working_point
from .gather import idle_job
from .plan import Plan

# torch 2.9 demands of a flattened checkpoint each key that the state has.
_SPARE_NUMBERS = dict.fromkeys(FORMAT_2_NUMBERS if torch.__version__ >= "2.10" else (), 0.0)


def is_asked_for(plan: Plan) -> bool:
    """Such a step has a learning rate of 0, and gradients of 0."""
    if any(group.options.lr for group in plan.groups):
        return False
    params = [param for param in plan.params() if param.grad is not None]
    real = any(local(param.grad).to_dense().any() for param in params)
    return bool(params) and not plan.peers.on_any_shard(params, [real])[0]


def lay_out(plan: Plan, states: States) -> None:
    """A tensor loads only into a tensor, so those that come and go get room too."""
    with exact_maths():
        for group in plan.groups:
            for slot in group.slots:
                if (param := slot.param).grad is not None:
                    state = idle_job(group, slot, None, create=True).state
                    state = {k: own for k, own in state.items() if k not in LATER_KEYS}
                    x = working_point(local(param), None)
                    spare = {key: laid_out_as(param, x.clone()) for key in OPTIONAL}
                    states[param].update(state | spare | _SPARE_NUMBERS)
