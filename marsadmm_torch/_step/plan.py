"""What can be worked out once, and is reused until a group or a parameter changes."""

import math
from dataclasses import dataclass, replace
from operator import is_, itemgetter
from typing import Any

import torch
from torch import Tensor

from .._control import Rule, rule_of
from .._geometry import geometry_of
from .._kernels import kernel_for
from .._kernels.job import Kind
from .._penalties.terms import TermCache, pairs
from .._plumbing.options import RULE_OPTIONS, check_parameter, check_values
from .._ranks.shards import cut_of, is_dtensor, local
from .._tensors import Group, working_dtype
from . import rows
from .layout import Layout

_get_options = itemgetter(
    *("penalty", "operator", "penalty_weight", "momentum", "dampening", "nesterov"),
    *("weight_decay", "stabilize", "auto_lr", "paper", "adamw", "maximize", "fused"),
)


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """What holds for one parameter from step to step."""

    param: Tensor
    rule: Rule
    kind: Kind
    row_kind: Kind  # for some of its rows
    obstacle: str | None  # to a sparse gradient
    layout: Layout
    is_dtensor: bool
    largest_square: float  # that a measure may have
    longest: float  # a longer step is tried out first


class GroupPlans:
    def __init__(self) -> None:
        self.terms = TermCache()
        self.params: list[Tensor] = []
        self._plans: dict[int, tuple[tuple[Any, ...], Plan]] = {}
        self._watched: list[Any] = []

    def refresh(self, group: Group) -> None:
        """Check the options, and start afresh if any is no longer the same object."""
        watched = [group, *_get_options(group), *group["params"]]
        for penalty, operator in pairs(group):  # items of a list can be replaced in place
            watched += [penalty, operator, getattr(penalty, "weight", None)]
        if group["paper"] or group["adamw"]:
            watched += map(group.get, RULE_OPTIONS)
        same = len(watched) == len(self._watched) and all(map(is_, watched, self._watched))
        if not (same and 0 <= group["lr"] < math.inf):
            check_values(group)
            self._watched = watched
            self.params = list(dict.fromkeys(group["params"]))  # a weight may be listed twice
            self._plans = {}

    def plan(self, group: Group, param: Tensor, point: Tensor) -> Plan:
        """`point` is this rank's part of the parameter."""
        manifold = getattr(param, "manifold", None)
        form = (manifold, point.shape, point.stride(), point.dtype, point.device)
        known = self._plans.get(id(param))
        if known is None or known[0] != form:
            known = self._plans[id(param)] = form, self._fitted(group, param)
        return known[1]

    def kernel_of(self, param: Tensor) -> str | None:
        known = self._plans.get(id(param))
        return known and known[1].kind.kernel

    def _fitted(self, group: Group, param: Tensor) -> Plan:
        check_parameter(param)
        rule, cut, fused = rule_of(group), cut_of(param), group["fused"]
        geometry, terms = geometry_of(param, rule.scaled), self.terms.terms(group, param)
        layout = Layout(param, group, rule, geometry, terms)
        x, dtype = local(param.detach()), working_dtype(param)
        x = x.contiguous() if layout.copies else x
        x = layout.as_stepped(x if dtype is x.dtype else torch.empty_like(x, dtype=dtype))
        kind = Kind(
            group=id(group),
            geometry=geometry,
            terms=tuple(terms),
            estimator=rule.estimator,
            cut=cut,
            kernel=kernel_for(geometry, terms, x, cut, fused),
        )
        obstacle, row_kind = rows.obstacle(param, geometry, terms, group["paper"]), kind
        if not obstacle:  # the rows vary in number, and each number would be compiled anew
            row_kernel = kernel_for(geometry, terms, x[:2].contiguous(), cut, fused and None)
            row_kind = replace(kind, kernel=row_kernel)
        longest = min(geometry.longest_step(param.shape), torch.finfo(param.dtype).max / 2)
        return Plan(
            param=param,
            rule=rule,
            kind=kind,
            row_kind=row_kind,
            obstacle=obstacle,
            layout=layout,
            is_dtensor=is_dtensor(param),
            largest_square=1e-4 * torch.finfo(dtype).max,  # the sums need room
            longest=longest if all(term.trusted for term in terms) else -math.inf,
        )
