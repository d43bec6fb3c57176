"""Control: from a step's statistics to its coefficients, on plain numbers.

A rule is a pure function, `decide(options, facts, progress, report, measures)`. `progress` is the
rule's own record of one parameter, and `report` is of that parameter's last step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._records import AVERAGE, HEAVY_BALL, RECURSIVE
from .._tensors import Group
from . import defaults, given, paper
from .common import Decision


class Rule(NamedTuple):
    decide: Callable[..., Decision]
    progress: Any  # the record's class
    estimator: int
    scaled: bool  # each entry's step is divided by the size of its force


def rule_of(group: Group) -> Rule:
    if group["paper"]:
        return Rule(paper.decide, paper.Progress, RECURSIVE, False)
    if group["auto_lr"]:
        return Rule(defaults.decide, defaults.Progress, AVERAGE, True)
    if group["momentum"] is None:
        return Rule(given.averaging, given.Averaging, AVERAGE, False)
    return Rule(given.heavy_ball, given.HeavyBall, HEAVY_BALL, False)
