"""Whether a closure's second evaluation, at the previous point, is worth its cost."""

import math

from .._tensors import Group
from . import rule_of
from .averages import force_weight

_LARGEST_LAG = 0.15  # of the gradient
_FIRST_PROBES = 8
_PERIOD = 37  # prime, so that it does not keep meeting the same batches of a short cycle


def applies(group: Group) -> bool:
    """Whether the group's estimator has a use for it."""
    return group["momentum"] is None and rule_of(group).corrects


def is_due(step: int, trust: float) -> bool:
    return trust > 0 or step <= _FIRST_PROBES or step % _PERIOD == 0


def trust_in(step: int, correction: float, gradient: float) -> float:
    """1 if the correction g - g_previous pays, else 0. Both sizes are squared norms.

    An average of gradients lags by about |correction| / alpha. Removing that pays if it is more
    than the average's own noise. Much beyond that, the correction is mostly noise itself,
    as at a ReLU's kink, or the step is one that only a lagging average can bear.
    """
    alpha = force_weight(step)
    lag = math.sqrt(correction / gradient) / alpha if gradient else 0.0
    return float(math.sqrt(alpha / 2) < lag < _LARGEST_LAG)
