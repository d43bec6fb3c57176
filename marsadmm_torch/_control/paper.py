"""Algorithm 1's schedules. The norms in its dual step run over the whole group."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._records import RECURSIVE, Coefficients, Facts, Measures, Report
from .._tensors import Coefficient, Group
from .common import Decision, Options, force_bounds


class Progress(NamedTuple):
    count: int = 0  # type: ignore[assignment]
    rho: float = 0.0
    beta: float = 0.0


def decide(
    options: Options, facts: Facts, progress: Progress, report: Report, measures: Measures
) -> Decision:
    k, (c_rho, c_eta, c_alpha) = options.step, options.paper
    rho, eta = c_rho * k ** (1 / 3), options.lr * c_eta * k ** (-1 / 3)
    alpha = c_alpha * max(k - 1, 1) ** (-2 / 3)
    # beta waits for the whole group to move: see dual_step.
    coefficients = Coefficients(
        *(RECURSIVE, eta, rho, 0.0, options.penalty_weight, options.sign, options.weight_decay),
        kept=1 - alpha,
    )
    force = sum(force_bounds(options, facts, measures, rho))
    force += math.sqrt(measures.memory) + math.sqrt(measures.correction)
    return coefficients, Progress(progress.count + 1, rho), eta * force


def dual_step(group: Group, k: int, squared_gap: Coefficient) -> Coefficient:
    """beta. A gap that is still on its device gives a beta there, and so nobody waits."""
    bounded = group["beta_1"] * group["first_gap"] / ((k + 2) ** 2 * math.log(k + 3))
    ceiling = group["c_beta"] / (k ** (1 / 3) * math.log(k + 2) ** 2)
    gap = squared_gap**0.5
    if isinstance(gap, Tensor):
        return torch.where(gap > 0, (bounded / gap).clamp_max(ceiling), 0.0)
    return min(bounded / gap, ceiling) if gap else 0.0
