"""What lasts from step to step: a slot for each parameter, and what applies to each group."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import is_, itemgetter
from typing import Any

import geoopt
from torch import Tensor, nn

from .._geometry import manifold_of
from .._kernels.job import Job, Setup
from .._options import RULE_OPTIONS, check_values
from .._penalties.counts import Count, KeepZeros
from .._penalties.terms import TermCache, pairs
from .._penalties.traits import has_parts, settings, stated, with_tensors
from .._ranks.peers import Peers
from .._ranks.shards import is_dtensor, local
from .._records import Coefficients, Facts, Measures
from .._rules import rule_of
from .._rules.common import Options
from .._runtime.precision import exact_maths
from .._tensors import Group, State
from .advice import Advice
from .checks import check_group, warn_of_shared_memory
from .layout import StateLayout
from .view import View

_get_options = itemgetter(
    *("penalty", "operator", "penalty_weight", "momentum", "dampening", "nesterov"),
    *("weight_decay", "stabilize", "auto_lr", "paper", "adamw", "maximize", "fused"),
)


@dataclass(frozen=True, slots=True)
class Ready:
    """While a parameter's state is this one, the C++ takes all of its tensors as they are."""

    state_id: int
    state_length: int
    setup: Setup
    facts: Facts
    form: bytes | None


@dataclass(slots=True, eq=False)
class Slot:
    """What `gather` keeps of a parameter. It holds no other tensor, so replaced ones are freed."""

    param: Tensor
    setup: Setup | None = None
    state_layout: StateLayout | None = None
    ready: Ready | None = None
    kernel: str | None = None  # that took it last
    # Each step's job uses these again.
    measures: Measures = field(default_factory=Measures)
    coefficients: Coefficients = field(default_factory=Coefficients)


class GroupPlan:
    def __init__(self, group: Group) -> None:
        self.terms, self.options = TermCache(), Options(group)
        self.slots: list[Slot] = []
        self.patterns: dict[Tensor, Tensor] = {}  # for KeepZeros: the entries that are free
        self.stepped_penalties: Sequence[Any] = ()  # copies from the last step, for `finalize`
        self.has_changed = True  # since the last step
        self.is_finalized = False  # `finalize` has seen its penalties as they are
        self.versions: dict[int, int] = {}  # by the id of each parameter, as we last left them
        self._watched: list[object] = []
        self._settings: list[tuple[Any, list[Any]]] = []  # of penalties that can change inside
        self._params: list[Tensor] = []
        self._structure: list[object] = []

    def view(self, group: Group, param: Tensor, state: State) -> View:
        with exact_maths():
            return View(
                group,
                param,
                state,
                self.terms,
                self.patterns.get(param),
                self.stepped_penalties,
                self.is_edited(param),
            )

    def views(self, states: Mapping[Tensor, State]) -> list[View]:
        group = self.options.group
        return [self.view(group, own.param, states.get(own.param, {})) for own in self.slots]

    def is_edited(self, param: Tensor) -> bool:
        return param._version > self.versions.get(id(param), math.inf)

    def forget_readiness(self) -> None:
        for slot in self.slots:
            slot.ready = None

    def note_step(self, jobs: list[Job]) -> None:
        for job in jobs:
            self.versions[id(job.setup.param)] = job.setup.param._version
        if self.has_changed and (jobs or not self.slots):  # under ZeRO a group may be empty
            self.options.group["stepped_weight"] = self.options.penalty_weight
            self.copy_penalties()
            self.has_changed = False

    def copy_penalties(self) -> None:
        self.stepped_penalties = [_copied(penalty) for penalty, _ in pairs(self.options.group)]

    def refresh(self, group: Group) -> bool:
        """Follows what the user has changed. True if the parameters are others."""
        watched = [group, *_get_options(group), *group["params"]]
        if isinstance(penalty := group["penalty"], list | tuple):  # it can be edited in place
            for own, operator in pairs(group):
                watched += [own, operator, *getattr(own, "__dict__", {}).values()]
        elif penalty is not None:
            watched += getattr(penalty, "__dict__", {}).values()
        if self.slots and self.rule.has_constants:
            watched += map(group.get, RULE_OPTIONS)
        renewed = False
        is_same = _same(watched, self._watched)
        if is_same and self._settings:
            is_same = all(settings(own) == known for own, known in self._settings)
        if not (is_same and 0 <= group["lr"] < math.inf):
            renewed = self._follow(group)
            self._watched, self.has_changed, self.is_finalized = watched, True, False
            self._settings = [(own, settings(own)) for own, _ in pairs(group) if has_parts(own)]
        self.options.read(group)
        return renewed

    def _follow(self, group: Group) -> bool:
        check_values(group)
        self.rule, found = rule_of(group), pairs(group)
        self.has_count = any(isinstance(penalty, Count) for penalty, _ in found)
        structure = [self.rule, group["fused"], bool(group["momentum"] == 0), *group["params"]]
        for penalty, operator in found:
            structure += [penalty, operator, type(getattr(penalty, "weight", None))]
        self.forget_readiness()  # a penalty's weight may have changed
        if _same(structure, self._structure):
            return False
        params = list(dict.fromkeys(group["params"]))  # a weight may be listed twice
        if renewed := not _same(params, self._params):
            _check_manifolds_are_kept(self._params, params)
            check_group(group, (self.view(group, param, {}) for param in params))
        is_fixed = any(isinstance(penalty, KeepZeros) for penalty, _ in found)
        self.patterns = {
            param: self.patterns[param] if param in self.patterns else local(param) != 0
            for param in (params if is_fixed else ())
            if not param.is_meta
        }
        self._params, self._structure = params, structure
        self.versions = {id(p): self.versions[id(p)] for p in params if id(p) in self.versions}
        self.slots = list(map(Slot, params))
        return renewed

    def is_frozen(self) -> bool:
        """Whether its count of zeros has to wait for a parameter that trains."""
        return self.has_count and not any(slot.param.requires_grad for slot in self.slots)


def _copied(penalty: Any) -> Any:
    return None if stated(penalty, "is_constraint") else with_tensors(penalty, Tensor.clone)


def _same(a: list[Any], b: list[Any]) -> bool:
    return len(a) == len(b) and all(map(is_, a, b))


def _check_manifolds_are_kept(old: list[Tensor], new: list[Tensor]) -> None:
    """Accelerate gives the optimizer the parameters that fully_shard has made of its own."""
    for before, after in zip(old, new) if len(old) == len(new) else ():
        plain = [type(manifold_of(param)) is geoopt.Euclidean for param in (before, after)]
        if is_dtensor(after) and plain == [False, True]:
            raise TypeError(
                f"a parameter on the {manifold_of(before)} was replaced by a plain one, as "
                "sharding does to a ManifoldParameter; orthogonal() and unit_norm() survive that"
            )


class Plan:
    """Wrappers read an optimizer's attributes and keep their own writes, so all share this."""

    def __init__(self, replicated: object, model: nn.Module | None = None) -> None:
        self.groups: list[GroupPlan] = []
        self.peers, self.advice = Peers(replicated, model), Advice()
        self.is_built = False  # groups that are added from then on are late
        self.late_lr_multiplies = False  # the automatic step, as a trainer's callbacks mean it

    def follow(self, groups: list[Group], only_last: bool = False) -> None:
        """Takes in what the user has changed in the groups."""
        if len(groups) != len(self.groups):
            self.groups[len(groups) :] = []
            self.groups += map(GroupPlan, groups[len(self.groups) :])
        for own, group in (
            [(self.groups[-1], groups[-1])] if only_last else zip(self.groups, groups)
        ):
            if own.refresh(group):
                self.peers.searched = False
                warn_of_shared_memory(groups, group)
        if not (self.peers.searched or only_last):  # a wrapper is still being built at first
            self.peers.search(groups)

    def views(self, states: Mapping[Tensor, State]) -> list[View]:
        return [view for own in self.groups for view in own.views(states)]

    @contextmanager
    def own_writes(self) -> Iterator[None]:
        """What is written to the parameters in this context is no edit of the user's."""
        clean = {s.param for own in self.groups for s in own.slots if not own.is_edited(s.param)}
        try:
            yield
        finally:
            self.forget_edits(clean)

    def forget_edits(self, params: set[Tensor]) -> None:
        for own in self.groups:
            own.versions.update({id(p): p._version for p in params if id(p) in own.versions})

    def after_load(self, patterns: Mapping[Tensor, Tensor]) -> None:
        """The model is loaded too, so its version counters say nothing."""
        for own in self.groups:
            own.versions.clear()
            own.copy_penalties()
            own.patterns.update({p: local(patterns[p]) for p in own.patterns if p in patterns})

    def resume(self, groups: list[Group], stepped_penalties: Sequence[Sequence[Any]]) -> None:
        """After unpickling."""
        self.groups = list(map(GroupPlan, groups))
        for own, penalties in zip(self.groups, stepped_penalties):
            own.stepped_penalties = penalties

    def params(self) -> list[Tensor]:
        return [slot.param for own in self.groups for slot in own.slots]

    def option_groups(self) -> list[Group]:
        return [own.options.group for own in self.groups]
