"""Which weights are in the model. The iterate goes back only over weights that we put there."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any

from torch import Tensor

from .._checkpoint.fingerprint import Fingerprint, differ, fingerprints
from .._checkpoint.migration import fingerprint_of
from .._options import describe
from .._ranks.shards import local, write
from .._rules.averages import is_travelling
from .._runtime.precision import exact_maths
from .._runtime.signals import uninterrupted
from .._runtime.warn import warn
from .._step.plan import Plan
from .._step.view import View, is_new
from .._tensors import STEPS, States, held, hold, working_dtype, working_point
from .centre import travels_of
from .choice import Judge, chosen
from .offered import Offered
from .owner import Owners, held_iterates, off_their_iterates, owners_of, with_their_fingerprints


class Phase(Enum):
    ITERATE = auto()
    FINAL = auto()  # the finalised point, while the state holds the iterate
    LENT = auto()  # the same, in a `finalized()` block: whatever happens there is undone
    ENDED = auto()  # the finalised point, and the iterate is gone
    LOADED = auto()  # the state may hold the iterate, and the model may yet be loaded


class Weights:
    """All of an optimizer's wrappers share this one object."""

    def __init__(self) -> None:
        self.phase = Phase.LOADED  # a wrapper may fill in the state behind our back
        self.fingerprints: dict[Tensor, Fingerprint] = {}  # of all parameters, as `eval` left them
        self._versions: list[int] = []  # of the parameters, just after those were written
        self._untouched: set[Tensor] = set()  # the iterates that the user had not edited
        self._resumed: set[Tensor] = set()  # these have got a checkpoint's iterate
        self.offered = Offered()
        self.centres: Mapping[Tensor, Tensor] = {}  # a trainer's own averages, to be finalised
        self._unfinished_ramp = self._faults = 0
        self._travelled: tuple[list[int], bool] = [], False  # at these steps of the groups

    def note_load(self) -> None:
        self.phase, self.fingerprints, self._resumed = Phase.LOADED, {}, set()
        self._travelled = [], False

    def to_final(
        self,
        plan: Plan,
        states: States,
        judge: Judge | None = None,
        trust_versions: bool = False,
        ends: bool = False,
    ) -> None:
        """Version counters cost nothing, but miss a write through `.data`."""
        retries = bool(judge) or (ends and plan.peers.on_any_rank(self._faults > 0))
        is_final = (
            self.phase is Phase.FINAL and not retries and self._is_intact(plan, trust_versions)
        )
        if is_final or self.phase is Phase.LENT:
            return
        self.to_iterate(plan, states)
        team = plan.peers.team
        with exact_maths():
            before = fingerprints({param: param for param in plan.params()}, team)
            views = self._views(plan, states, before)
        for view in views:
            view.is_ending = ends
        found = chosen(plan, views, self._travels(plan, views), judge)
        finals, warnings, self._faults, self._unfinished_ramp = found
        for message in warnings:
            warn(message)
        with exact_maths():
            after = before | fingerprints(finals, team)
            iterates = {p: p.detach().to(working_dtype(p), copy=True) for p in finals}
            self._untouched = {view.param for view in views if not view.edited}
            with uninterrupted():
                for param, iterate in iterates.items():
                    hold(states[param], "iterate", iterate)
                    hold(states[param], "fingerprint", after[param])
                self.phase, self.fingerprints = Phase.FINAL, after
                write(finals)
            if after != before:
                self.offered.add(after)
        plan.peers.publish()
        self._versions = [param._version for param in before]

    def _travels(self, plan: Plan, views: list[View]) -> bool:
        """It holds until the next step, so weights loaded into one layer change no other layer."""
        travels = [one for part in plan.peers.of_each_rank(travels_of(views)) for one in part]
        steps = [group["step"] for group in plan.option_groups()]
        if steps != self._travelled[0]:
            self._travelled = steps, is_travelling(travels)
        return self._travelled[1]

    def _views(self, plan: Plan, states: States, found: dict[Tensor, Fingerprint]) -> list[View]:
        """Of the parameters that are to be finalised. `found` has all their fingerprints."""
        peers, params = plan.peers, list(found)
        ended = set(with_their_fingerprints(found, states, peers))
        # Weights that the user kept from an earlier `eval` are finalised already.
        if not (ended or peers.on_any_shard(params, [not self.offered.has(found)])[0]):
            return []
        views = plan.views(states)
        for view, edited in zip(views, peers.on_any_shard(params, [v.edited for v in views])):
            view.edited, view.centre = edited, self.centres.get(view.param)
            view.is_final = view.param in ended
        done = {slot.param for group in plan.groups if group.is_finalized for slot in group.slots}
        return [view for view in views if not (view.is_final and view.param in done)]

    def to_iterate(self, plan: Plan, states: States) -> None:
        """Where the user has put in other weights, the run starts again from those."""
        if self.phase in (Phase.ITERATE, Phase.ENDED):
            self.phase = Phase.ITERATE
            return
        with exact_maths():
            owners = self._owners(plan, states)
            if self.phase is Phase.LOADED:
                self._warn_of_doubts(plan, owners)
            with uninterrupted():
                write({param: states[param]["iterate"] for param in owners.ours + owners.doubtful})
                plan.forget_edits(self._untouched.intersection(owners.ours))
                for param in held_iterates(states):
                    hold(states[param], "fingerprint", None)
                self._release(plan, states, owners.foreign)
        plan.peers.publish()

    def _warn_of_doubts(self, plan: Plan, owners: Owners) -> None:
        groups = plan.option_groups()
        if lost := [param for param in owners.foreign if param not in self._resumed]:
            warn(
                f"the checkpoint was saved with finalised weights, and {describe(groups, lost[0])} "
                "holds others. So its saved iterate is dropped, and training starts again from "
                "those, with short steps. To resume, load the checkpoint's model too, uncast."
            )
        if owners.doubtful:
            warn(
                f"{describe(groups, owners.doubtful[0])} is far from the iterate in this earlier "
                "release's checkpoint, which does not say whether such weights are its own. The "
                "iterate takes their place. To train from other weights, load them after train()."
            )

    def keep_final(self, plan: Plan, states: States, judge: Judge | None = None) -> None:
        self.to_final(plan, states, judge, ends=True)
        self.warn_if_early()
        peers, iterates = plan.peers, held_iterates(states)
        peers.align([(p, p) for p in plan.params() if p.requires_grad or states.get(p)])
        with exact_maths():
            moved = off_their_iterates([p for p in plan.params() if p in iterates], states, peers)
            if peers.replicas:  # the first rank's weights may be others
                self.fingerprints |= fingerprints({param: param for param in moved}, peers.team)
        ended = {param: self.fingerprints[param] for param in moved}
        for param in iterates:
            hold(states[param], "fingerprint", ended.get(param))
        plan.forget_edits(self._untouched - ended.keys())
        self._release(plan, states, [])  # the fingerprints stay, until each parameter's next step
        self.phase = Phase.ENDED
        for group in plan.groups:
            group.is_finalized = True
            group.forget_readiness()

    def warn_if_early(self) -> None:
        """At the end of a run. A validation in mid-ramp is no mistake."""
        if ramp := self._unfinished_ramp:
            self._unfinished_ramp = 0
            warn(
                f"the zeros come in over ramp={ramp} steps, and fewer have been taken, so the "
                "finalised model lacks many weights that it has not learnt to do without. Set ramp "
                "to about half of the run's steps."
            )

    def after_load(self, plan: Plan, states: States) -> None:
        """The iterate stays held until the next step, in case the model is loaded after this."""
        self.note_load()
        if iterates := held_iterates(states):
            with exact_maths():
                owners = self._owners(plan, states)
                write({param: iterates[param] for param in owners.ours})
            self._resumed = iterates.keys() - set(owners.foreign)
            plan.peers.reshard()

    @contextmanager
    def lent(self, plan: Plan, states: States, judge: Judge | None = None) -> Iterator[None]:
        before = self.phase
        self.to_final(plan, states, judge)
        self.phase = Phase.LENT
        try:
            yield
        finally:
            if before not in (Phase.FINAL, Phase.LENT):
                self.to_iterate(plan, states)
            elif before is Phase.FINAL and self.phase is Phase.LENT:
                if not self._is_intact(plan):
                    self.to_iterate(plan, states)
                    self.to_final(plan, states, judge)
                self.phase = Phase.FINAL

    def _is_intact(self, plan: Plan, trust_versions: bool = False) -> bool:
        params = plan.params()
        if not all(param in self.fingerprints for param in params):
            return not plan.peers.on_any_rank(True)
        is_written = self._versions != [param._version for param in params]
        changed = not trust_versions or plan.peers.on_any_shard(params, [is_written])[0]
        if changed:
            with exact_maths():
                found = fingerprints({param: param for param in params}, plan.peers.team)
            flags = [differ(found[param], self.fingerprints[param]) for param in params]
            changed = any(plan.peers.on_any_shard(params, flags))
        return not plan.peers.on_any_rank(changed)

    def _owners(self, plan: Plan, states: States) -> Owners:
        iterates = held_iterates(states)
        params = [param for param in plan.params() if param in iterates]
        if self.phase is Phase.LENT or not params:
            return Owners(params, [], [])
        return owners_of(params, states, plan.peers)

    def _release(self, plan: Plan, states: States, foreign: list[Tensor]) -> None:
        for param, state in list(states.items()):
            if state.get("iterate", False) is not False:
                hold(state, "iterate", None)
                if is_new(state) and STEPS not in state and held(state, "fingerprint") is None:
                    del states[param]
        adopted = set(foreign)
        for view in plan.views(states) if adopted else ():
            if view.param in adopted and view.state:
                _start_again(view)
        self.phase, self.fingerprints, self._resumed = Phase.ITERATE, {}, set()

    def after_unpickling(self, states: States) -> None:
        """Releases 0.4 and 0.5 kept their fingerprints here, and not in the state."""
        for param, sums in vars(self).pop("marks", {}).items():
            self.fingerprints[param] = fingerprint_of(sums, param)
            if held(states.get(param, {}), "iterate") is not None:
                hold(states[param], "fingerprint", self.fingerprints[param])

    def __setstate__(self, state: dict[str, Any]) -> None:
        Weights.__init__(self)
        if "marks" in state:  # those two releases, each with its own name for the digests
            self.offered.load({"offered": state.pop("offered", None) or state.pop("_offered", ())})
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"phase": Phase.FINAL} if self.phase is Phase.LENT else {})


def _start_again(view: View) -> None:
    """Nothing that the state says of the old point may count for the new one."""
    state = view.state
    state["rho"] = 0.0
    for key in state.keys() & {"previous", "visits"}:
        hold(state, key, None)
    if "average" in state:
        state.update({key: first for key, first in view.rule.numbers.items() if key != STEPS})
        local(state["average"]).copy_(working_point(local(view.param), None))
    for term in view.terms:
        if term.auxiliary_key in state:
            x = working_point(local(view.param), None)
            local(state[term.auxiliary_key]).copy_(term.operator.apply(x))
