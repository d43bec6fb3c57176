"""What passes between the rules and the kernels. _kernels/csrc/module.cpp reads these by name."""

from dataclasses import dataclass
from math import inf

from torch import Tensor

# The estimators of the gradient.
AVERAGE, HEAVY_BALL, RECURSIVE = range(3)


@dataclass(slots=True)
class Measures:
    """Of one parameter, before anything changes. Sizes are squared norms, so shards' add up."""

    gradient: float = 0.0
    point: float = 0.0
    violation: float = 0.0  # about 0 on the manifold, and of order 1 far from it
    correction: float = 0.0  # g - g_previous
    memory: float = 0.0  # the estimator's state
    checksum: float = 0.0  # the sum of |g|, where a penalty makes clipping matter
    lag: float = 0.0  # average - x
    image: float = 0.0  # A x, over all terms, for the paper's first step
    outside: float = 0.0  # how far x is from meeting its constraints
    gain: float = 0.0  # the most that the metric magnifies a gradient, where that varies
    steepness: float = 0.0  # and there, the gradient in that metric. `memory` is in it too
    held: float = 0.0  # how many points are as far out in a hyperbolic space as their dtype allows
    accumulated: float = 0.0  # not 0 if a closure added to the gradients of earlier batches
    # The rest are taken only at a review of the way from the start.
    squares: float = 0.0  # the sum of s
    weight: float = 0.0  # the sum of sqrt(s), over the entries that have moved and are not pruned
    travel: float = 0.0  # the sum of sqrt(s) (x - start)^2
    onward: float = 0.0  # <force, start - x>: positive while going on would lower the loss
    # This one is taken after the paper's move, and may stay on its device.
    gap: float | Tensor = 0.0  # |A x - y|^2

    def clear(self) -> None:
        Measures.__init__(self)


@dataclass(slots=True)
class Coefficients:
    """What a rule decides for one parameter's step. Those that it never sets keep these values."""

    eta: float = 0.0
    rho: float = 0.0
    sign: float = 1.0  # of the gradient, times any clipping
    decay: float = 0.0  # decoupled weight decay: the share of x that the step takes off
    beta: float = 0.0
    rescale: float = 1.0  # of the average force, when the loss has changed its scale for good
    momentum: float = 0.0  # the weight of the old estimate
    added: float = 0.0  # and of the new gradient
    dual_added: float = 0.0  # and of the new pull in its average, which is minus the multiplier
    fresh: float = 0.0  # the share of the step that follows the new gradient alone
    correction: float = 0.0  # the weight of g - g_previous in an average
    pull_gain: float = 1.0  # of the part of the penalties' pull that bypasses the estimator
    squares_decay: float = 0.0
    squares_added: float = 0.0
    floor: float = 0.0  # an entry's step is divided by sqrt(s + floor^2) + epsilon
    epsilon: float = 0.0
    bound: float = inf  # on that quotient
    averaged: float = 0.0  # the weight of the new point in the average of points
    orthogonalised: bool = False  # the direction is the polar factor of the force
    # The kernels do not read these.
    length: float = 0.0  # a bound on the norm of the step
    step_size: float = 0.0  # as the user is told it


@dataclass(slots=True)
class Facts:
    """What a rule knows of a parameter."""

    size: int = 1  # entries in the step
    eps: float = 0.0  # of its dtype
    compact: bool = False  # all points of its manifold have the same norm
    manifold_moves: bool = False  # its curvature is being learnt
    smallest_entry: float = 0.0  # what a typical entry counts as at least, since x may start at 0
    fastest: float = inf  # the longest step size that its geometry bears, over the way so far
    entry_step: float = 1.0  # how far RiemannianAdam would move an entry, for lr = 1
    is_rotation: bool = False  # it is square and orthogonal
    gain: float = 1.0  # the most that the metric magnifies a gradient
    scale: float = 1.0  # by which geoopt.Scaled stretches distances
    slope: float = 0.0  # the typical entry of the penalties' subgradient
    has_operator: bool = False
    constrained: bool = False  # some penalty is a constraint, which has no slope
    offset: float = 0.0  # how far the penalties move A x = 0, in units of x
    density: float = 1.0  # the share of the entries that a count of zeros keeps for now
    removed: float = 0.0  # the share that it has taken out, beyond the zeros of the start
    pulled_to_count: bool = False  # a multiplier brings the others to 0; they are not held there
    by_rows: bool = False  # only some rows take part
    visited: float = 1.0  # their share of all rows
    # Only the compiled kernel reads these.
    l1_weight: float = 0.0  # of the first term, if that is a plain L1
    rho_share: float = 1.0  # that term's
    curvature: float = 0.0
