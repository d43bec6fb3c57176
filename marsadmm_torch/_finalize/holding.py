"""Puts the finalised point into the parameters, and the iterate back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._plumbing.options import describe
from .._plumbing.precision import exact_maths
from .._plumbing.warn import warn
from .._ranks.shards import local, shared_out
from .._step.view import View, held
from .._tensors import Group, State, working_dtype
from .counted import final_counts
from .point import has_work, structured_point

_LARGE_CUT, _HARMFUL_CUT = 0.1, 0.5  # of a parameter's norm


def hold_final_point(
    groups: list[Group], views: Sequence[View], states: dict[Tensor, State]
) -> None:
    """The iterate goes into the state. Nothing changes before all points are found."""
    finals, ramps = {}, set()
    with exact_maths():
        views = [view for view in views if has_work(view)]
        for view, counts in zip(views, final_counts(views)):
            final = structured_point(view.gathered(), counts)
            finals[view.param] = shared_out(view.param, final.point)
            if final.lost:
                warn(
                    f"finalize could not keep {final.lost} zeros or bounds of "
                    f"{describe(groups, view.param)} on its manifold: {final.cause}. "
                    "Train for longer or lower the penalty."
                )
            unfinished = {c.ramp for c, _ in counts if view.state.get("count", 0) < c.ramp}
            if final.cut > _LARGE_CUT:
                ramps |= unfinished
            if final.cut > _HARMFUL_CUT and not unfinished:
                warn(
                    f"to meet its count, {describe(groups, view.param)} lost "
                    f"entries with {final.cut:.0%} of its norm. Train for longer, or ask for "
                    "fewer zeros."
                )
    if ramps:
        warn(
            f"the zeros come in over ramp={max(ramps)} steps, and fewer have been taken, so the "
            "finalised model lacks many weights that it has not learnt to do without. For the "
            "end of a run, set ramp to about half of its steps."
        )
    for param in finals:
        states[param]["iterate"] = param.detach().to(working_dtype(param), copy=True)
    write(finals)


def iterates(states: dict[Tensor, State]) -> dict[Tensor, Tensor]:
    """Those that are held. A template's are only room for a checkpoint's."""
    found = {p: held(state, "iterate") for p, state in states.items() if state.get("count") != 0}
    return {param: iterate for param, iterate in found.items() if iterate is not None}


def release(states: dict[Tensor, State]) -> None:
    for param in iterates(states):
        states[param]["iterate"] = False
        if states[param].keys() == {"iterate"}:
            del states[param]


def write(values: dict[Tensor, Tensor]) -> None:
    for param, value in values.items():
        local(param.detach()).copy_(local(value))
    torch.clear_autocast_cache()
