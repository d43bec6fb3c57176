"""What passes between control and the kernels. _kernels/csrc/job.h mirrors these records."""

from typing import Any, NamedTuple

from torch import Tensor

# The estimators of the gradient.
AVERAGE, HEAVY_BALL, RECURSIVE = range(3)

# record(cls, values) builds any record below from a whole tuple, several times as fast as cls(...).
record: Any = tuple.__new__


class Measures(NamedTuple):
    """Of one parameter, before anything changes. Sizes are squared norms."""

    gradient: float
    point: float
    violation: float  # about 0 on the manifold, and of order 1 far from it
    correction: float  # g - g_previous
    memory: float  # the estimator's state, if the step's length depends on it
    checksum: float  # the sum of the gradient's entries
    image: float  # A x, over all terms, for the paper's first step
    travel: float  # x - its start, or 0 at a step where that is not looked at
    gain: float  # the most that the metric magnifies a gradient here


class Coefficients(NamedTuple):
    """Everything that a kernel is told. Each is a float, or a tensor for a stack or a graph."""

    estimator: int
    eta: Any
    rho: Any
    beta: Any
    penalty_weight: Any
    sign: Any  # of the gradient, times any clipping
    weight_decay: Any
    kept: Any = 0.0  # the weight of the old estimate
    added: Any = 0.0  # and of the new gradient
    fresh: Any = 0.0  # the share of the step that looks at the new gradient
    correction: Any = 0.0  # the weight of g - g_previous in an average
    pull_gain: Any = 1.0  # a heavy ball sums gradients, and the penalty must keep up
    squares_kept: Any = 0.0
    squares_added: Any = 0.0
    floor: Any = 0.0  # under the root of the squares
    averaged: Any = 0.0  # the weight of the new point in the average of points


class Tensors(NamedTuple):
    """One parameter, its gradients and its state. The last three have an item for each term."""

    x: Tensor
    gradient: Tensor
    earlier: Any  # this batch's gradient at the previous point, or None
    previous: Any
    memory: Any  # the estimator's state
    squares: Any  # of the force, per entry
    average: Any  # of the points
    auxiliaries: tuple[Any, ...]  # y, where it is kept
    duals: tuple[Tensor, ...]
    supports: tuple[Any, ...]  # the entries that a count of zeros keeps


class Report(NamedTuple):
    """Of the step just taken. Sizes are squared norms, and may still be on the device."""

    length: Any = 0.0  # the direction
    lag: Any = 0.0  # average - x, afterwards
    gap: Any = 0.0  # A x - y afterwards, or for an average the pull that it causes
    total_squares: Any = 0.0


class Facts(NamedTuple):
    """What control knows of a parameter."""

    size: int  # entries in the step
    compact: bool  # all points of its manifold have the same norm
    slope: float  # the typical entry of the penalties' subgradient
    constrained: bool  # some penalty is a constraint, which has no slope
    offset: float  # how far the penalties move A x = 0, in units of x
    by_rows: bool  # only some rows take part
