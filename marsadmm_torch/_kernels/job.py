"""One parameter's work, as the kernels are given it."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._ranks.shards import Cut


@dataclass(frozen=True, slots=True)
class Split:
    """The state of one term. With a support and no dual, the other entries of x are held at 0."""

    auxiliary: Any  # y, where it is kept
    dual: Any
    support: Any  # the entries that a count of zeros keeps


@dataclass(frozen=True, slots=True)
class Stored:
    """A parameter's state, which a kernel updates in place. What a rule lacks is None."""

    memory: Any  # the estimator's
    squares: Any  # of the force, per entry
    average: Any  # of the points
    start: Any
    splits: tuple[Split, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Kind:
    """What holds from step to step."""

    group: int  # jobs of one group have the same rule and penalties
    geometry: Geometry
    terms: tuple[Term, ...]
    estimator: int
    cut: Cut | None  # if the tensors are shards
    kernel: str


@dataclass(slots=True, eq=False)
class Job:
    """What belongs to one step."""

    kind: Kind
    x: Tensor
    gradient: Tensor
    stored: Stored
    sign: float  # of the gradient
    weight_decay: float  # coupled
    looks: bool  # whether to measure the way from the start
    to_average: bool  # whether, for `onward`, that way ends at the average and not at x
    rho: float  # of the last step
    penalty_weight: float
    earlier: Any = None  # this batch's gradient at the previous point
    previous: Any = None
