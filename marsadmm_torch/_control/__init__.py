"""Control: from a step's measures to its coefficients, on plain numbers.

A rule is a pure function, `decide(options, facts, progress, measures)`. `progress` is the rule's
own record of one parameter, and its fields are kept in the optimizer's state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._records import AVERAGE, HEAVY_BALL, RECURSIVE
from .._tensors import Group
from . import adamw, defaults, given, paper
from .common import Decision


class Rule(NamedTuple):
    decide: Callable[..., Decision]
    progress: Any  # the record's class
    estimator: int
    scaled: bool = False  # each entry's step is divided by the size of its force
    averaged: bool = False  # it keeps an average of the points
    automatic: bool = False  # it keeps the start, to find the step size


PAPER = Rule(paper.decide, paper.Progress, RECURSIVE)
ADAMW = Rule(adamw.decide, adamw.Progress, AVERAGE, scaled=True)
DEFAULTS = Rule(
    defaults.decide, defaults.Progress, AVERAGE, scaled=True, averaged=True, automatic=True
)
AVERAGING = Rule(given.averaging, given.Averaging, AVERAGE, averaged=True)
MOMENTUM = Rule(given.heavy_ball, given.HeavyBall, HEAVY_BALL)


def rule_of(group: Group) -> Rule:
    if group["paper"]:
        return PAPER
    if group["adamw"]:
        return ADAMW
    if group["auto_lr"]:
        return DEFAULTS
    return AVERAGING if group["momentum"] is None else MOMENTUM
