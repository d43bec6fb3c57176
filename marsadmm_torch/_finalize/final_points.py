"""The finalised points of all parameters, and what the user should know of them."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from torch import Tensor

from .._geometry import manifold_of
from .._options import describe
from .._penalties.counts import Count
from .._penalties.terms import pairs
from .._ranks.shards import shared_out
from .._runtime.warn import warn
from .._step.view import View, head_start
from .._tensors import Group
from .counted import final_counts
from .point import has_work, structured_point

_LARGE_CUT, _HARMFUL_CUT = 0.1, 0.5  # of a parameter's norm
_MOST_NAMES = 3


class Finals(NamedTuple):
    points: dict[Tensor, Tensor]  # of the parameters that may change, laid out like them
    warnings: list[str]
    faults: int  # of the warnings, those that tell of a broken promise
    unfinished_ramp: int  # the longest, of those that have much left to cut; else 0


def final_points(groups: list[Group], views: Sequence[View]) -> Finals:
    finals, ramps, warnings = {}, set(), list(_of_frozen(groups, views))
    faults = 0
    # The final points lie on the manifolds as they are, so a learnt curvature stays as it is.
    learnt = {p for v in views if v.geometry.is_learnt for p in manifold_of(v.param).parameters()}
    views = [v for v in map(View.as_stepped, views) if has_work(v) and v.param not in learnt]
    for view, counts in zip(views, final_counts(views)):
        final = structured_point(view.gathered(), counts)
        finals[view.param] = shared_out(view.param, final.point).to(view.param.dtype)
        faults += len(final.faults)
        for fault in final.faults:
            warnings.append(f"finalize could not {fault.format(describe(groups, view.param))}")
        unfinished = {count.ramp for count, _ in counts if view.group["step"] < count.ramp}
        if final.cut > _LARGE_CUT:
            ramps |= unfinished
        if final.cut > _HARMFUL_CUT and not unfinished:
            warnings.append(
                f"to get its zeros, {describe(groups, view.param)} lost entries with "
                f"{final.cut:.0%} of its norm. Train for longer, or ask for fewer zeros."
            )
    return Finals(finals, warnings, faults, max(ramps, default=0))


def warn_of_long_ramps(groups: list[Group], steps: float) -> None:
    """For a trainer, which knows at the start how long the run is."""
    penalties = [penalty for group in groups for penalty, _ in pairs(group)]
    ramp = max((own.ramp for own in penalties if isinstance(own, Count)), default=0)
    if 0 < steps < ramp:
        warn(
            f"the zeros come in over ramp={ramp} steps, but the run has only {steps}. Set ramp to "
            "about half of its steps."
        )


def _is_met(index: int, *sharers: View) -> bool:
    """Whether the parameters have the zeros of their count with this index already."""
    count = sharers[0].terms[index].penalty
    starts = [head_start(view.terms[index], view.param, {}) for view in sharers]
    if not count.shared:
        return starts == [1]
    units = [count.units(view.param.shape) for view in sharers]
    return sum(n - round(n * start) for n, start in zip(units, starts)) <= count.kept(sum(units))


def _of_frozen(groups: list[Group], views: Sequence[View]) -> Iterator[str]:
    is_met = cache(_is_met)

    def lacks_zeros(view: View) -> bool:
        for index, term in enumerate(view.terms):
            if not term.is_direct or term.is_fixed:
                continue
            if not term.is_count:
                return True
            sharers = [v for v in views if v.group is view.group] if term.penalty.shared else [view]
            if not is_met(index, *sharers):
                return True
        return False

    frozen = [v for v in views if not (v.param.requires_grad or has_work(v)) and lacks_zeros(v)]
    if frozen:
        names = [describe(groups, view.param) for view in frozen[:_MOST_NAMES]]
        names += [f"{len(frozen) - _MOST_NAMES} more"] * (len(frozen) > _MOST_NAMES)
        yield (
            f"finalize left frozen parameters alone, so their penalty gave them no zeros: "
            f"{', '.join(names)}. To include them, set requires_grad=True on them, best before "
            "training. If they are to stay as they are, give them no penalty."
        )
