"""Which weights are in the model. The iterate goes back only over weights that we put there."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from .._ranks.shards import is_dtensor, local
from .._runtime.precision import exact_maths
from .._runtime.signals import uninterrupted
from .._runtime.warn import warn
from .._step.plan import Plan
from .._step.view import View, held, is_template
from .._tensors import STEPS, States, read, working_dtype, working_point
from .centre import average_of
from .final_points import final_points

_SUMS = 61  # prime, so that each sum runs across rows and columns


class Phase(Enum):
    ITERATE = auto()
    FINAL = auto()  # the finalised point, while the state holds the iterate
    LENT = auto()  # the same, in a `finalized()` block: whatever happens there is undone
    ENDED = auto()  # the finalised point, and the iterate is gone
    LOADED = auto()  # the state may hold the iterate, and the model may yet be loaded


def _fingerprint(weights: Tensor) -> Tensor:
    """A few sums of this rank's entries, and last how far rounding can move those."""
    flat = local(weights).detach().flatten()
    flat = (
        torch.view_as_real(flat.resolve_conj()).flatten() if flat.is_complex() else flat
    ).float()
    whole_rows = len(flat) - len(flat) % _SUMS
    sums = flat[:whole_rows].view(-1, _SUMS).sum(0)
    sums[: len(flat) - whole_rows] += flat[whole_rows:]
    return torch.cat([sums, torch.finfo(flat.dtype).eps ** 0.8 * flat.norm()[None]])


def _differs(weights: Tensor, mark: Tensor) -> Tensor:
    mark = mark.to(weights.device)
    return ~((_fingerprint(weights) - mark)[:-1].norm() <= mark[-1])


class Weights:
    """All of an optimizer's wrappers share this one object."""

    def __init__(self) -> None:
        self.phase = Phase.LOADED  # a wrapper may fill in the state behind our back
        self.marks: dict[Tensor, Tensor] = {}  # fingerprints of the finalised points
        self._versions: list[int] = []  # of the parameters, just after those were written
        self._untouched: set[Tensor] = set()  # the iterates that the user had not edited
        self.offered: set[int] = set()  # of each whole model that `eval` has given the user
        self.centres: Mapping[Tensor, Tensor] = {}  # a trainer's own averages, to be finalised
        self._unfinished_ramp = 0

    def note_load(self) -> None:
        self.phase, self.marks = Phase.LOADED, {}

    def to_final(self, plan: Plan, states: States, trust_versions: bool = False) -> None:
        """Version counters cost nothing, but miss a write through `.data`."""
        is_final = self.phase is Phase.FINAL and self._is_intact(plan, trust_versions)
        if is_final or self.phase is Phase.LENT:
            return
        self.to_iterate(plan, states)
        for param in [param for param, state in states.items() if is_template(state)]:
            del states[param]
        views = plan.views(states)
        with exact_maths():
            before = {view.param: _fingerprint(view.param) for view in views}
            edited = plan.peers.on_any_shard(list(before), [view.edited for view in views])
            for view, flag in zip(views, edited):
                view.edited, view.centre = flag, self.centres.get(view.param)
            key = _key(before)
            is_new = [key not in self.offered]
            # Weights that the user kept from an earlier `eval` are finalised already.
            views = views if plan.peers.on_any_shard(list(before), is_new)[0] else []
            finals, warnings, self._unfinished_ramp = final_points(plan.option_groups(), views)
            for message in warnings:
                warn(message)
            marks = before | {param: _fingerprint(final) for param, final in finals.items()}
            iterates = {p: p.detach().to(working_dtype(p), copy=True) for p in finals}
            self._untouched = {param for param, flag in zip(before, edited) if not flag}
            with uninterrupted():
                for param, iterate in iterates.items():
                    states[param]["iterate"] = iterate
                self.phase, self.marks = Phase.FINAL, marks
                write(finals)
        self.offered |= {_key(marks)} - {key}
        plan.peers.publish()
        self._versions = [param._version for param in before]

    def to_iterate(self, plan: Plan, states: States) -> None:
        """Where the user has put in other weights, the run starts again from those."""
        if self.phase in (Phase.ITERATE, Phase.ENDED):
            self.phase = Phase.ITERATE
            return
        iterates = held_iterates(states)
        with exact_maths():
            ours, foreign = self._sorted(plan, states, iterates)
            with uninterrupted():
                write({param: iterates[param] for param in ours})
                plan.forget_edits(self._untouched.intersection(ours))
                self._release(plan, states, foreign)
        plan.peers.publish()

    def keep_final(self, plan: Plan, states: States) -> None:
        self.to_final(plan, states)
        self.warn_if_early()
        params = list(held_iterates(states))
        plan.peers.align([(param, param) for param in params])
        if params:  # another `finalize` may have another penalty to apply
            self.offered.discard(_key(self.marks))
        self._release(plan, states, [])
        self.phase = Phase.ENDED

    def warn_if_early(self) -> None:
        """At the end of a run. A validation in mid-ramp is no mistake."""
        if ramp := self._unfinished_ramp:
            self._unfinished_ramp = 0
            warn(
                f"the zeros come in over ramp={ramp} steps, and fewer have been taken, so the "
                "finalised model lacks many weights that it has not learnt to do without. Set ramp "
                "to about half of the run's steps."
            )

    def after_load(self, plan: Plan, states: States, marks: Mapping[Tensor, Tensor]) -> None:
        """The iterate stays held until the next step, in case the model is loaded after this."""
        self.phase, self.marks = Phase.LOADED, dict(marks)
        if iterates := held_iterates(states):
            with exact_maths():
                write({param: iterates[param] for param in self._sorted(plan, states, iterates)[0]})
            plan.peers.reshard()

    @contextmanager
    def lent(self, plan: Plan, states: States) -> Iterator[None]:
        before = self.phase
        self.to_final(plan, states)
        self.phase = Phase.LENT
        try:
            yield
        finally:
            if before not in (Phase.FINAL, Phase.LENT):
                self.to_iterate(plan, states)
            elif before is Phase.FINAL and self.phase is Phase.LENT:
                if not self._is_intact(plan):
                    self.to_iterate(plan, states)
                    self.to_final(plan, states)
                self.phase = Phase.FINAL

    def _is_intact(self, plan: Plan, trust_versions: bool = False) -> bool:
        params = plan.params()
        changed = not all(param in self.marks for param in params)
        if not (changed or (trust_versions and self._versions == [p._version for p in params])):
            with exact_maths():
                changed = any(read([_differs(param, self.marks[param]) for param in params]))
        return not plan.peers.on_any_rank(plan.peers.on_any_shard(params, [changed])[0])

    def _sorted(
        self, plan: Plan, states: States, iterates: dict[Tensor, Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The parameters that hold our finalised point, and those that hold the user's weights."""
        params = [param for param in plan.params() if param in iterates]
        if self.phase is Phase.LENT or not params:
            return params, []
        if not all(param in self.marks for param in params):
            self.marks = _marks_anew(plan, states, iterates) | self.marks
        flags = [_differs(param, self.marks[param]) for param in params]
        differ = plan.peers.on_any_shard(params, list(map(bool, read(flags))))
        others = [param for param, flag in zip(params, differ) if flag]
        flags = [(local(p) != local(iterates[p]).to(p.device, p.dtype)).any() for p in others]
        moved = plan.peers.on_any_shard(others, list(map(bool, read(flags))))
        ours = [param for param, flag in zip(params, differ) if not flag]
        return ours, [param for param, flag in zip(others, moved) if flag]

    def _release(self, plan: Plan, states: States, foreign: list[Tensor]) -> None:
        for param in held_iterates(states):
            states[param]["iterate"] = False
            if states[param].keys() == {"iterate"}:
                del states[param]
        adopted = set(foreign)
        for view in plan.views(states) if adopted else ():
            if view.param in adopted and view.state:
                _start_again(view)
        self.phase, self.marks = Phase.ITERATE, {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Weights.__init__(self)
        self.offered = state.pop("_offered", set())  # its name in format 4
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"phase": Phase.FINAL} if self.phase is Phase.LENT else {})


def _key(marks: Mapping[Tensor, Tensor]) -> int:
    return hash(tuple(read([number for mark in marks.values() for number in mark[[0, 1, -1]]])))


def _marks_anew(plan: Plan, states: States, iterates: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    """For a checkpoint without them. Another machine or release finds a slightly other point."""
    views = {view.param: view for view in plan.views(states)}
    finals = final_points(plan.option_groups(), list(views.values())).points
    marks = {}
    for param, iterate in iterates.items():
        mark = marks[param] = _fingerprint(finals.get(param, iterate))
        mark[-1] += (_fingerprint(iterate) - mark)[:-1].norm() / 4
        # Earlier releases chose otherwise between the average and the last point.
        if (average := average_of(views[param])) is not None and not is_dtensor(param):
            mark[-1] += (_fingerprint(average) - _fingerprint(iterate))[:-1].norm()
    return marks


def _start_again(view: View) -> None:
    """Nothing that the state says of the old point may count for the new one."""
    state = view.state
    state["rho"], state["previous"] = 0.0, False
    state.pop("visits", None)
    if "average" in state:
        state.update({key: first for key, first in view.rule.numbers.items() if key != STEPS})
        local(state["average"]).copy_(working_point(local(view.param), None))
    for term in view.terms:
        if term.auxiliary_key in state:
            x = working_point(local(view.param), None)
            local(state[term.auxiliary_key]).copy_(term.operator.apply(x))


def held_iterates(states: States) -> dict[Tensor, Tensor]:
    found = {p: held(state, "iterate") for p, state in states.items() if not is_template(state)}
    return {param: iterate for param, iterate in found.items() if iterate is not None}


def portable(weights: Weights, params: list[Tensor], states: States) -> dict[int, Tensor]:
    """The marks by position, for a checkpoint. A shard's would not fit another number of ranks."""
    wanted = held_iterates(states).keys() & weights.marks.keys()
    return {i: weights.marks[p] for i, p in enumerate(params) if p in wanted and not is_dtensor(p)}


def write(values: Mapping[Tensor, Tensor]) -> None:
    for param, value in values.items():
        local(param).detach().copy_(local(value))
    torch.clear_autocast_cache()
