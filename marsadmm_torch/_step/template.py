"""torch.distributed.checkpoint has a new optimizer lay out its state, by a step that is none."""

from .._plumbing.precision import exact_maths
from .._ranks.shards import local
from .._ranks.team import team_of
from .update import Run


def is_asked_for(run: Run) -> bool:
    """Such a step has a learning rate of 0, and gradients of 0."""
    if any(group["lr"] for group in run.groups):
        return False
    params = [param for own in run.plans for param in own.params if param.grad is not None]
    real = [float(any(local(param.grad).to_dense().any() for param in params))]
    team = team_of(params, None)
    return bool(params) and not any(team.summed(real) if team else real)


def lay_out(run: Run) -> None:
    with exact_maths():
        for group, own in zip(run.groups, run.plans):
            for param in own.params:
                if param.grad is not None:
                    plan = own.plan(group, param, local(param.detach()))
                    run.states[param].update(plan.layout.template())
