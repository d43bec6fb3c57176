"""The rules: from a step's measures to its coefficients, on plain numbers."""

from .._tensors import Group
from .adamw import ADAMW
from .common import Rule
from .defaults import DEFAULTS
from .given import AVERAGING, MOMENTUM
from .paper import PAPER

RULES = (DEFAULTS, ADAMW, AVERAGING, MOMENTUM, PAPER)


def rule_of(group: Group) -> Rule:
    """Checkpoints name the rule by these keys."""
    if group["paper"]:
        return PAPER
    if group["adamw"]:
        return ADAMW
    if group["auto_lr"]:
        return DEFAULTS
    return AVERAGING if group["momentum"] is None else MOMENTUM
