"""What a kernel is given: one parameter's work in one step."""

from dataclasses import dataclass
from typing import Any

import geoopt
from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._ranks.shards import Cut
from .._records import Coefficients, Facts, Measures
from .._rules.common import Options, Rule
from .._tensors import Layout, State


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Setup:
    """What holds for a parameter until its manifold, layout, rule or terms change."""

    param: Tensor
    rule: Rule
    manifold: geoopt.Manifold | None
    layout: Layout  # of this rank's part
    geometry: Geometry
    terms: tuple[Term, ...]
    starts_simple: bool  # the first of those is one that the C++ has built in
    pulling: tuple[Term, ...]  # those of the others that have a multiplier
    boxes: tuple[Term, ...]  # those that x is clamped to
    is_weighted: bool  # some term is no count of zeros
    is_rotation: bool  # it is square and orthogonal
    smallest_entry: float  # see Facts
    fastest: float  # see Facts
    entry_step: float  # see Facts
    eps: float  # of the dtype that it is stepped in
    cut: Cut | None  # if the tensors are shards
    keys: tuple[str, ...]  # of the tensors in its state
    dense_kernel: str
    row_kernel: str
    row_obstacle: str | None  # why it cannot take a sparse gradient
    as_real: bool  # a complex number is stepped as two real ones
    has_gaps: bool  # in memory
    needs_copy: bool  # it has gaps, or is in half precision
    may_raise: bool  # geoopt's or the user's code runs in its step
    largest_square: float  # that a measure may have
    longest: float  # a longer step is tried out first


@dataclass(slots=True, eq=False)
class Job:
    """`_step/gather.py` makes it, and it ends with its step. Only `copies.py` swaps its tensors."""

    setup: Setup
    options: Options  # shared by its group
    facts: Facts
    kernel: str
    measures: Measures  # for the kernel to fill in
    coefficients: Coefficients  # and for the rule
    state: State  # the optimizer's own dict, or one that is to replace its contents
    tensors: dict[str, Tensor]  # this rank's part of the state's, or copies
    point: Tensor  # this rank's part of the parameter
    x: Tensor  # that, or a copy
    gradient: Tensor
    reviews: bool = False  # whether to measure the way from the start
    form: bytes | None = None  # x's layout, as the compiled kernel sees it
    earlier: Tensor | None = None  # this batch's gradient at the previous point
    previous: Tensor | None = None
    rows: Tensor | None = None  # those that a sparse gradient has
    originals: dict[str, Tensor] | None = None  # of those of `tensors` that are copies

    def memory(self) -> Any:
        return self.tensors.get(self.setup.rule.memory)

    def dual(self, index: int) -> Any:
        """None if x itself meets the term at every step."""
        return self.tensors.get(self.setup.terms[index].dual_key)

    def support(self, index: int) -> Any:
        """The entries that a count of zeros keeps."""
        return self.tensors.get(self.setup.terms[index].support_key)


def listed(jobs: list[Job], key: str) -> Any:
    """That tensor of each job, or None if they lack it."""
    return [job.tensors[key] for job in jobs] if key in jobs[0].tensors else None
