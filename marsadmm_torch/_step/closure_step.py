"""A step with a closure, which may also be evaluated at the previous point."""

from typing import Any

from .._control import second_look
from .._plumbing.closure import Closure, Evaluator
from .._tensors import Group
from .layout import is_new
from .update import Run, SecondLook, take_step
from .view import held

PAPER_NEEDS_CLOSURE = (
    "MARSADMM.paper needs step(closure), with backward in the closure: it takes each batch's "
    "gradient at the current and at the previous point"
)


def step_with(closure: Closure, run: Run, evaluator: Evaluator) -> tuple[Any, bool]:
    """The loss, and whether a step was taken."""
    params = [param for group in run.groups for param in group["params"]]
    previous = {
        param: point
        for param, state in run.states.items()
        if (point := held(state, "previous")) is not None and not is_new(state)
    }
    look = SecondLook()
    # The current point comes last, so that what the closure logs or keeps is of that point.
    if previous and _is_wanted(run.groups, 1):
        look.gradients, look.carried = evaluator.at_previous(closure, params, previous)
    loss, evaluated = evaluator.here(closure, params)
    if not evaluated:
        look = SecondLook()
        if any(group["paper"] for group in run.groups):
            if any(param.grad is not None for param in params):
                raise RuntimeError(PAPER_NEEDS_CLOSURE)
            return loss, False
    # Whether a probe leads to trust is known only afterwards, so its point is kept in case.
    look.remember = evaluated and (_is_wanted(run.groups, 1) or _is_wanted(run.groups, 2))
    if not take_step(run, look):
        return loss, False
    idle = [param for param in previous if param.grad is None]
    if idle and any(param.grad is not None for param in params):
        for param in idle:
            run.states[param]["previous"] = look.remember and previous[param].copy_(param.detach())
    return loss, True


def _is_wanted(groups: list[Group], steps_ahead: int) -> bool:
    return any(
        group["paper"] or second_look.is_due(group["step"] + steps_ahead, group["trust"])
        for group in groups
        if second_look.applies(group)
    )
