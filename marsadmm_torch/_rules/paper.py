"""Algorithm 1's schedules. The norms in its dual step run over the whole group."""

import math
from typing import Any

import torch
from torch import Tensor

from .._records import RECURSIVE, Coefficients, Facts, Measures
from .._tensors import STEPS, Coefficient, Group
from .common import Numbers, Options, Rule, Start, force_bounds, set_step


def decide(
    options: Options, facts: Facts, old: Numbers, measures: Measures, c: Coefficients
) -> dict[str, Any]:
    k, group = options.step, options.group
    rho, eta = group["c_rho"] * k ** (1 / 3), options.lr * group["c_eta"] * k ** (-1 / 3)
    set_step(c, options, facts, eta, rho)
    c.momentum = 1 - group["c_alpha"] * max(k - 1, 1) ** (-2 / 3)
    c.beta = 0.0  # it waits for the whole group to move: see dual_step
    c.length = eta * (sum(force_bounds(options, facts, measures, rho)) + math.sqrt(measures.memory))
    return {STEPS: old[STEPS] + 1, "rho": rho}


PAPER = Rule(
    decide,
    RECURSIVE,
    memory="gradient_estimate",
    tensors={"gradient_estimate": Start.ZEROS},
    numbers={"beta": 0.0},
    corrects=True,
    has_constants=True,
)


def dual_step(group: Group, k: int, squared_gap: Coefficient) -> Coefficient:
    """beta. A gap that is still on its device gives a beta there, and so nobody waits."""
    bounded = group["beta_1"] * group["first_gap"] / ((k + 2) ** 2 * math.log(k + 3))
    ceiling = group["c_beta"] / (k ** (1 / 3) * math.log(k + 2) ** 2)
    gap = squared_gap**0.5
    if isinstance(gap, Tensor):
        return torch.where(gap > 0, (bounded / gap).clamp_max(ceiling), 0.0)
    return min(bounded / gap, ceiling) if gap else 0.0
