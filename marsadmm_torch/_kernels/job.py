"""The record of one parameter's work, which lasts from step to step."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._ranks.shards import Cut
from .._records import Coefficients, Facts, Measures
from .._rules.common import Options, Rule

_LATER: Any = None


@dataclass(slots=True, eq=False, kw_only=True)
class Job(Facts):
    """Between steps it holds no tensor but its parameter, so replaced ones are freed."""

    param: Tensor
    options: Options  # shared by its group
    rule: Rule
    measures: Measures = field(default_factory=Measures)
    coefficients: Coefficients = field(default_factory=Coefficients)

    # Worked out when the parameter's manifold, shape, strides, dtype or device changes.
    manifold: Any = None
    layout: Any = None  # those four, of this rank's part
    geometry: Geometry = _LATER
    terms: tuple[Term, ...] = ()
    cut: Cut | None = None  # if the tensors are shards
    keys: tuple[str, ...] = ()  # of the tensors in its state
    state_layout: Any = None  # of those tensors
    state_keys: frozenset[str] = frozenset()  # of those tensors and of its numbers
    kernel: str | None = None  # that took it last
    dense_kernel: str = ""
    row_kernel: str = ""
    row_obstacle: str | None = None  # why it cannot take a sparse gradient
    form: bytes | None = None  # the layout, as the compiled kernel sees it
    l1_weight: float = 0.0
    as_real: bool = False  # a complex number is stepped as two real ones
    has_gaps: bool = False  # in memory
    needs_copy: bool = False  # it has gaps, or is in half precision
    is_foreign: bool = False  # geoopt's or the user's code runs in its step, and might raise
    largest_square: float = 0.0  # that a measure may have
    longest: float = 0.0  # a longer step is tried out first
    # While the state with this id is its own, the compiled kernel takes all tensors as they are.
    direct_state: int = 0
    version: int = -1  # of the parameter after the last step, if it has a count of zeros

    # For the length of one step. A kernel works on `x` and `tensors`, which may be copies.
    state: Any = None  # the optimizer's own dict, or one that is to replace its contents
    point: Any = None  # this rank's part of the parameter
    x: Any = None
    tensors: Any = None  # this rank's part of the state's
    originals: Any = None  # of those of `tensors` that are copies
    rows: Any = None  # those that a sparse gradient has
    gradient: Any = None
    earlier: Any = None  # this batch's gradient at the previous point
    previous: Any = None
    reviews: bool = False  # whether to measure the way from the start
    to_average: bool = False  # whether, for `onward`, that way ends at the average and not at x
    gap: Any = 0.0  # |A x - y|^2 after the paper's step

    def release(self) -> None:
        self.state = self.point = self.x = self.tensors = self.originals = self.rows = None
        self.gradient = self.earlier = self.previous = None

    def memory(self) -> Any:
        return self.tensors.get(self.rule.memory)

    def dual(self, index: int) -> Any:
        """With a support and no multiplier, the other entries of x are held at 0."""
        return self.tensors.get(self.terms[index].dual_key)

    def support(self, index: int) -> Any:
        """The entries that a count of zeros keeps."""
        return self.tensors.get(self.terms[index].support_key)


def listed(jobs: list[Job], key: str) -> Any:
    """That tensor of each job, or None if they lack it."""
    return [job.tensors[key] for job in jobs] if key in jobs[0].tensors else None
