"""What the rules share."""

import math
from typing import Any, NamedTuple

from .._records import Coefficients, Facts, Measures, record
from .._tensors import Group

# rho stops growing once a scheduler has cut the step this far: it magnifies rounding errors.
DEEPEST_CUT = 0.1


class Options(NamedTuple):
    """A group's options and running values, as plain numbers."""

    step: int  # counted from 1
    lr: float
    peak_lr: float
    momentum: float | None
    dampening: float
    nesterov: bool
    weight_decay: float
    penalty_weight: float
    sign: float
    trust: float
    paper: tuple[float, ...]  # c_rho, c_eta, c_alpha

    @classmethod
    def of(cls, group: Group) -> "Options":
        lr, momentum = float(group["lr"]), group["momentum"]
        values = (
            group["step"] + 1,
            lr,
            max(lr, group["peak_lr"], float(group["initial_lr"]) if "initial_lr" in group else 0.0),
            None if momentum is None else float(momentum),
            float(group["dampening"]),
            group["nesterov"],
            float(group["weight_decay"]),
            float(group["penalty_weight"]),
            -1.0 if group["maximize"] else 1.0,
            group["trust"],
            (group["c_rho"], group["c_eta"], group["c_alpha"]) if group["paper"] else (),
        )
        return record(cls, values)


# The coefficients, the new progress, and a bound on the length of the step.
Decision = tuple[Coefficients, Any, float]


def force_bounds(
    options: Options, facts: Facts, measures: Measures, rho: float
) -> tuple[float, float]:
    """Bounds on the norms of the gradient and of the penalties' pull."""
    gradient = math.sqrt(measures.gradient) + options.weight_decay * math.sqrt(measures.point)
    pull = options.penalty_weight * facts.slope * math.sqrt(facts.size) + rho * facts.offset
    return gradient + 1e-20, pull  # an lr that overflows is too long even with no gradient
