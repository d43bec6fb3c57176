"""Carries on a run whose state has no average of the force.

Checkpoint format 1 is such a state. It loads unchanged, and is converted by its first step.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._control import Rule, defaults
from .._control.given import summed_gain
from .._geometry import Geometry
from .._penalties.terms import Term
from .._tensors import Group, State


def adopt(
    old: State, x: Tensor, group: Group, rule: Rule, geometry: Geometry, terms: Sequence[Term]
) -> State:
    """The estimate and the multipliers go on, and the step keeps its length."""
    force = old.get("gradient_estimate", torch.zeros_like(x))
    if "momentum_buffer" in old:
        force = old["momentum_buffer"] / summed_gain(group["momentum"] or 0, group["dampening"])
    for term in terms:
        if term.dual_key in old:
            force = force - term.operator.adjoint(old[term.dual_key])
    count: int = old.get("count") or group["step"]
    state = old | {"force": geometry.gradient(x, force).clone(), "count": count}
    state["points"] = count if "average" in old else 0
    if rule.scaled and old.get("scale"):
        # `scale` was the norm of a typical force, and unit_eta times that the length of a step.
        root = math.sqrt(x.numel())
        typical, gain = old["scale"] / root, summed_gain(group["momentum"] or 0, group["dampening"])
        reach = old["unit_eta"] * gain * typical * math.sqrt(defaults.DELAY + count)
        entry = max(float(x.norm()) / root, defaults.SMALLEST_ENTRY)
        most = (defaults.BOLDNESS if geometry.compact else defaults.OPEN_REACH) * entry
        state |= {"reach": min(reach, most), "clock": float(count), "power": typical**2}
        state["total_squares"] = old["scale"] ** 2
        state["squares"] = torch.full_like(x.real, typical**2)
    return state
