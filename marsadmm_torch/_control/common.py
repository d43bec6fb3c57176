"""What the rules share."""

from dataclasses import dataclass
from math import hypot, sqrt
from typing import Any

from .._records import Coefficients, Facts, Measures
from .._tensors import Group

# rho stops growing once a scheduler has cut the step this far: it magnifies rounding errors.
DEEPEST_CUT = 0.1
NOISE_SHARE = 0.25  # of the force's size, in rho
SMALLEST_ENTRY = 0.05  # granted to a parameter that starts at 0
OPEN_REACH = 0.8  # in typical entries: the most, where the manifold does not bound the distance


@dataclass(slots=True)
class Options:
    """The options that all rules use, as plain numbers."""

    group: Group  # for those of one rule
    step: int  # counted from 1
    lr: float
    peak_lr: float
    momentum: float | None
    weight_decay: float  # coupled
    decay: float  # decoupled
    penalty_weight: float
    sign: float

    @classmethod
    def of(cls, group: Group) -> "Options":
        lr, momentum, decay = float(group["lr"]), group["momentum"], float(group["weight_decay"])
        decoupled = group["decoupled_weight_decay"]
        return cls(
            group=group,
            step=group["step"] + 1,
            lr=lr,
            peak_lr=max(
                lr, group["peak_lr"], float(group["initial_lr"]) if "initial_lr" in group else 0
            ),
            momentum=None if momentum is None else float(momentum),
            weight_decay=0.0 if decoupled else decay,
            decay=decay if decoupled else 0.0,
            penalty_weight=float(group["penalty_weight"]),
            sign=-1.0 if group["maximize"] else 1.0,
        )


@dataclass(slots=True)
class Decision:
    coefficients: Coefficients
    progress: Any
    length: float  # a bound on the norm of the step
    step_size: float  # as the user is told it


def coefficients_for(options: Options, facts: Facts, eta: float, rho: float) -> Coefficients:
    """Those that every rule sets alike. Where all points have one norm, nothing can shrink."""
    return Coefficients(
        eta=eta,
        rho=rho,
        penalty_weight=options.penalty_weight,
        sign=options.sign,
        weight_decay=options.weight_decay,
        shrink=0.0 if facts.compact else eta * options.decay,
    )


def force_bounds(
    options: Options, facts: Facts, measures: Measures, rho: float
) -> tuple[float, float]:
    """Bounds on the norms of the gradient and of the penalties' pull."""
    decay = (options.weight_decay + options.decay) * sqrt(measures.point)
    pull = options.penalty_weight * facts.slope * sqrt(facts.size) + rho * facts.offset
    # An lr that overflows is too long even with no gradient.
    return sqrt(measures.gradient) + sqrt(measures.correction) + decay + 1e-20, pull


def scaled_length(facts: Facts, eta: float) -> float:
    """The kernel keeps a scaled step on a compact manifold short, and no entry's is a few eta."""
    return 1e-3 * eta if facts.compact else 3 * eta * sqrt(facts.size)


def typical_entry(facts: Facts, measures: Measures) -> float:
    """Of those that a count of zeros keeps."""
    least = 0.0 if facts.compact else SMALLEST_ENTRY
    return max(sqrt(measures.point / (facts.size * facts.kept)), least)


def floor_of(options: Options, facts: Facts, power: float) -> float:
    """The penalties' share of an entry's scale. A constraint takes the gradient's for its slope."""
    slope = options.penalty_weight * facts.slope
    return hypot(slope, sqrt(power) or 1.0) if facts.constrained else slope


def scaled_rho(facts: Facts, measures: Measures, step: float, floor: float, power: float) -> float:
    """No entry's step may outrun the penalty's spring: eta rho / floor is at most about 1/2."""
    if measures.outside:  # a constraint's pull has no bound, and would drown the gradient
        distance = sqrt(measures.outside / facts.size)
        step = max(step, min(distance, OPEN_REACH * typical_entry(facts, measures)))
    return hypot(floor, NOISE_SHARE * sqrt(power)) / (2 * step * sqrt(facts.gain)) if step else 0.0
