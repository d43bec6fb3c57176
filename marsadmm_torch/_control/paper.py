"""Algorithm 1's schedules. The norms in its dual step run over the whole group."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._records import Facts, Measures
from .._tensors import Coefficient, Group
from .common import Decision, Options, coefficients_for, force_bounds


@dataclass
class Progress:
    count: int = 0
    rho: float = 0.0
    beta: Coefficient = 0.0  # it waits for the whole group to move: see dual_step


def decide(options: Options, facts: Facts, old: Progress, measures: Measures) -> Decision:
    k, group = options.step, options.group
    rho, eta = group["c_rho"] * k ** (1 / 3), options.lr * group["c_eta"] * k ** (-1 / 3)
    c = coefficients_for(options, facts, eta, rho)
    c.kept = 1 - group["c_alpha"] * max(k - 1, 1) ** (-2 / 3)
    length = eta * (sum(force_bounds(options, facts, measures, rho)) + math.sqrt(measures.memory))
    return Decision(c, Progress(count=old.count + 1, rho=rho), length=length, step_size=eta)


def dual_step(group: Group, k: int, squared_gap: Coefficient) -> Coefficient:
    """beta. A gap that is still on its device gives a beta there, and so nobody waits."""
    bounded = group["beta_1"] * group["first_gap"] / ((k + 2) ** 2 * math.log(k + 3))
    ceiling = group["c_beta"] / (k ** (1 / 3) * math.log(k + 2) ** 2)
    gap = squared_gap**0.5
    if isinstance(gap, Tensor):
        return torch.where(gap > 0, (bounded / gap).clamp_max(ceiling), 0.0)
    return min(bounded / gap, ceiling) if gap else 0.0
