"""What the rules share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from math import sqrt
from typing import Any

from .._records import Coefficients, Facts, Measures
from .._tensors import STEPS, Group

RECENT = 4  # what the defaults learn of the noise fades over a quarter of the run
_DEEPEST_CUT = 0.1

Numbers = Mapping[str, Any]


class Options:
    """A group's options that all rules use, as plain numbers."""

    def __init__(self, group: Group) -> None:
        self.read(group)

    def read(self, group: Group) -> None:
        self.group = group  # for those of one rule
        self.step: int = group["step"] + 1  # counted from 1
        self.lr = float(group["lr"])
        self.peak_lr = max(self.lr, group["peak_lr"])
        if "initial_lr" in group:
            self.peak_lr = max(self.peak_lr, float(group["initial_lr"]))
        momentum, decay = group["momentum"], float(group["weight_decay"])
        self.momentum = None if momentum is None else float(momentum)
        self.decoupled_decay = decay if group["decoupled_weight_decay"] else 0.0
        self.weight_decay = decay - self.decoupled_decay  # coupled: it adds to the gradient
        self.penalty_weight = float(group["penalty_weight"])
        self.sign = -1.0 if group["maximize"] else 1.0
        self.penalty_only: bool = "penalty_only" in group and group["penalty_only"]
        self.trust: float = group["trust"]


class Start(Enum):
    """A state tensor's first value."""

    ZEROS = auto()
    POINT = auto()
    GRADIENT = auto()


@dataclass(eq=False)
class Rule:
    """`decide` fills in the coefficients, and returns the numbers that the state is to have next.

    A parameter's state is `tensors`, `numbers`, its steps so far, and what its penalties need.
    """

    decide: Callable[[Options, Facts, Numbers, Measures, Coefficients], dict[str, Any]]
    estimator: int
    memory: str  # the key of the estimator's tensor
    tensors: Mapping[str, Start]  # shaped like the parameter
    numbers: Numbers  # with their first values
    corrects: bool = False  # it has a use for a closure's gradient at the previous point
    has_constants: bool = False  # its groups have options that no other rule's have

    def __post_init__(self) -> None:
        self.numbers = {STEPS: 0, "rho": 0.0, **self.numbers}
        self.scaled = "squares" in self.tensors  # an entry's step is divided by its force's size
        self.automatic = "start" in self.tensors  # it finds the step size from the way so far


def set_step(c: Coefficients, options: Options, facts: Facts, eta: float, rho: float) -> None:
    """The coefficients that every rule sets alike. Where all points have one norm, none shrinks."""
    c.eta = c.step_size = eta
    c.rho, c.sign = rho, options.sign
    c.decay = 0.0 if facts.compact else eta * options.decoupled_decay


def force_bounds(
    options: Options, facts: Facts, measures: Measures, rho: float
) -> tuple[float, float]:
    """Bounds on the norms of the gradient and of the penalties' pull."""
    decay = (options.weight_decay + options.decoupled_decay) * sqrt(measures.point)
    pull = options.penalty_weight * facts.slope * sqrt(facts.size) + rho * facts.offset
    # An lr that overflows is too long even with no gradient.
    return sqrt(measures.gradient) + sqrt(measures.correction) + decay + 1e-20, pull


def scaled_length(facts: Facts, eta: float) -> float:
    """The kernel keeps a scaled step on a compact manifold short, and no entry's is a few eta."""
    return 1e-3 * eta if facts.compact else 3 * eta * sqrt(facts.size)


def deepest_cut(facts: Facts) -> float:
    """rho stops growing once a scheduler has cut the step to this share.

    A soft spring lets the prox find zeros that x is only near. Behind an operator x itself has to
    get there, so only rounding sets a limit, unless a constraint's pull could grow without bound.
    """
    return 1e3 * facts.eps if facts.has_operator and not facts.constrained else _DEEPEST_CUT
