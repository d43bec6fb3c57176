"""A step with a closure, which may also be evaluated at the previous point."""

from typing import Any

from .._rules import PAPER, correction, rule_of
from .._tensors import Group, States, held, hold
from .evaluator import Closure, Evaluator
from .plan import Plan
from .update import Earlier, take_step
from .view import is_new

PAPER_NEEDS_CLOSURE = (
    "MARSADMM.paper needs step(closure), with backward in the closure: it takes each batch's "
    "gradient at the current and at the previous point"
)


def step_with(
    closure: Closure, plan: Plan, states: States, evaluator: Evaluator
) -> tuple[Any, bool]:
    """The loss, and whether a step was taken."""
    groups, peers = plan.option_groups(), plan.peers
    if peers.zero and any(map(correction.applies, groups)):
        raise RuntimeError(
            "under ZeroRedundancyOptimizer a rank cannot move the other ranks' parameters back to "
            "the previous point, which a closure is for. Call backward and then step(), or give "
            "momentum."
        )
    params = [param for group in groups for param in group["params"]]
    previous = {
        param: point
        for param, state in states.items()
        if (point := held(state, "previous")) is not None and not is_new(state)
    }
    earlier = Earlier()
    # The current point comes last, so that what the closure logs or keeps is of that point.
    if previous and _is_wanted(groups, 1) and not peers.holds_gradients():
        peers.reshard()
        earlier = Earlier(*evaluator.at_previous(closure, params, previous))
        peers.reshard()
    loss, evaluated = evaluator.here(closure, params)
    if not evaluated:
        earlier = Earlier()
        if any(group.rule is PAPER for group in plan.groups):
            if any(param.grad is not None for param in params):
                raise RuntimeError(PAPER_NEEDS_CLOSURE)
            return loss, False
    # Whether a probe leads to trust is known only afterwards, so its point is kept in case.
    remember = evaluated and (_is_wanted(groups, 1) or _is_wanted(groups, 2))
    if not take_step(plan, states, earlier._replace(remember=remember)):
        return loss, False
    idle = [param for param in previous if param.grad is None]
    if idle and any(param.grad is not None for param in params):
        for param in idle:
            point = previous[param].copy_(param.detach()) if remember else None
            hold(states[param], "previous", point)
    return loss, True


def _is_wanted(groups: list[Group], steps_ahead: int) -> bool:
    return any(
        rule_of(group) is PAPER or correction.is_due(group["step"] + steps_ahead, group["trust"])
        for group in groups
        if correction.applies(group)
    )
