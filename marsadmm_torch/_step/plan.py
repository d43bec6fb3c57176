"""What can be worked out once about a group, and is reused until the group changes."""

import math
from operator import is_, itemgetter
from typing import Any

from .._control import rule_of
from .._control.common import Options
from .._penalties.terms import TermCache, pairs
from .._plumbing.options import PAPER_CONSTANTS, check_values
from .._tensors import Group
from .member import Member

_get_options = itemgetter(
    *("penalty", "operator", "penalty_weight", "momentum", "dampening", "nesterov"),
    *("weight_decay", "stabilize", "auto_lr", "paper", "maximize", "fused"),
)


class Plan:
    group: Group
    options: Options

    def __init__(self) -> None:
        self.cache = TermCache()
        self.members: list[Member] = []
        self._watched: list[Any] = []

    def refresh(self, group: Group) -> None:
        """Check the options, and start afresh if any is no longer the same object."""
        watched = [group, *_get_options(group), *group["params"]]
        if isinstance(penalties := watched[1], (list, tuple)):  # items can be replaced in place
            for penalty, operator in pairs(group):
                watched += [penalty, operator, getattr(penalty, "weight", None)]
        else:
            watched.append(getattr(penalties, "weight", None))
        if group["paper"]:
            watched += [group[name] for name in PAPER_CONSTANTS]
        same = len(watched) == len(self._watched) and all(map(is_, watched, self._watched))
        if not (same and 0 <= group["lr"] < math.inf):
            check_values(group)
            self.group, self.rule, self._watched = group, rule_of(group), watched
            # A shared weight may be listed twice.
            self.members = [Member(param, self) for param in dict.fromkeys(group["params"])]
        self.options = Options.of(group)
