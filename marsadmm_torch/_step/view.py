"""One parameter as its group sees it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from .._geometry import geometry_of
from .._penalties.terms import Term, TermCache
from .._ranks.shards import is_dtensor, laid_out_as, local, whole
from .._rules import rule_of
from .._tensors import STEPS, Group, State, held, working_dtype, working_point

_OF_FINALIZE = {"iterate", "has_iterate", "fingerprint", "has_fingerprint", "previous"}


def is_new(state: State) -> bool:
    """Whether its parameter has taken no step. It may have been finalised all the same."""
    return state.get(STEPS) == 0 or state.keys() <= _OF_FINALIZE


def head_start(term: Term, param: Tensor, state: State) -> float:
    """The part of its zeros that a start has. Those are kept, and do not wait for the ramp."""
    if term.head_start_key in state:
        return state[term.head_start_key]
    if param.is_meta:
        return 0.0
    return term.penalty.progress_of(term.operator.apply(working_point(whole(param), None)))


def missed_powers(states: Sequence[State]) -> list[float]:
    """Under a shared count, a step without a gradient counts as one with the group's mean square.
    By its own few, stale gradients, a seldom used layer would be pruned away."""
    steps = [state[STEPS] if state.get("power") else 0 for state in states]
    powers = [state["power"] for state in states if state.get("power")]
    usual, most = sum(powers) / (len(powers) or 1), max(steps) or 1
    return [usual * (1 - own / most) for own in steps]


class LastStep(NamedTuple):
    """A group's problem as its last step saw it, in the pickles of release 0.5."""

    weight: float
    penalties: Sequence[Any] = ()


class View:
    """For reading: what finalize and the residuals work from."""

    def __init__(
        self,
        group: Group,
        param: Tensor,
        state: State,
        cache: TermCache,
        pattern: Tensor | None,
        stepped_penalties: Sequence[Any] = (),
        edited: bool = False,
    ) -> None:
        self.group, self.param, self.state = group, param, {} if is_new(state) else state
        # The iterate, even while the parameter holds the finalised point.
        iterate = held(state, "iterate")
        self.value = param.detach() if iterate is None else iterate
        self.grad, self.rule = param.grad, rule_of(group)
        self.geometry = geometry_of(param, self.rule.scaled)
        self.terms = cache.terms(group, param)
        self.pattern = None if pattern is None else laid_out_as(param, pattern)
        self.weight, self._stepped_penalties = float(group["penalty_weight"]), stepped_penalties
        self.edited = edited  # its version counter has moved since the last step
        self.is_final = False  # it still holds the weights that `finalize` gave it
        self.is_ending = False  # for `finalize` itself, which may take longer than `eval`
        self.averaged: bool | None = None  # whether to start from its average; None: if unsettled
        self.centre: Tensor | None = None  # an average that is to be finalised in place of its own

    def as_stepped(self) -> "View":
        """With the weights that the last step saw. A constraint holds as it is now."""
        if not self.state:
            return self
        view = copy.copy(self)
        view.weight = self.group.get("stepped_weight", self.weight)
        if len(self._stepped_penalties) == len(self.terms):
            view.terms = [
                now if then is None or now.is_constraint() else replace(now, penalty=then)
                for now, then in zip(self.terms, self._stepped_penalties)
            ]
        return view

    def gathered(self) -> "View":
        """With whole tensors in place of shards. Every rank must ask for it."""
        if not is_dtensor(self.param):
            return self
        view = copy.copy(self)
        view.value, view.grad, view.pattern = map(whole, (self.value, self.grad, self.pattern))
        view.state = {key: whole(self.state[key]) for key in sorted(self.state)}
        return view

    def point(self) -> Tensor:
        """The iterate in its working dtype. Of a DTensor, this rank's part."""
        rounded = local(self.value).to(self.param.device, self.param.dtype)
        return working_point(rounded, local(self.state.get("master")))

    def load(self, key: str, like: Tensor | None = None) -> Any:
        value, dtype = held(self.state, key), working_dtype(self.param if like is None else like)
        if value is None:
            return None
        return value.to(self.param.device, dtype if value.is_complex() else dtype.to_real())
