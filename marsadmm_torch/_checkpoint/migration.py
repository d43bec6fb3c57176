"""Carries on a run whose state an earlier release, or another rule, has left.

Such a state loads unchanged, and is converted by its first step.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._ranks.shards import local
from .._records import AVERAGE
from .._rules import Rule, reach
from .._rules.given import summed_gain
from .._tensors import Group, State, read
from .fingerprint import SUMS, Fingerprint, as_floats, from_sums

_PLACE = 10_000  # format 4 has `fall` and `streak` in the higher digits of `debt`


def is_format_2(state: State) -> bool:
    return "total_squares" in state


def fingerprint_of(sums: Tensor, param: Tensor) -> Fingerprint:
    """Formats 4 and 5 have plain sums and a tolerance, which leaves out their own rounding."""
    *numbers, tolerance = sums.tolist()
    rounding = 16 * torch.finfo(torch.float32).eps * math.hypot(*numbers)
    return from_sums(numbers, tolerance + rounding, param.numel())


def digest_of(params: Sequence[Tensor]) -> int:
    """The number by which formats 4 and 5 know a whole model that `eval` has given the user."""
    numbers = []
    for flat in (as_floats(local(param)) for param in params):
        most = len(flat) - len(flat) % SUMS
        sums = flat[:most].view(-1, SUMS).sum(0)
        sums[: len(flat) - most] += flat[most:]
        numbers += [sums[0], sums[1], torch.finfo(flat.dtype).eps ** 0.8 * flat.norm()]
    return hash(tuple(read(numbers)))


def brought_forward(
    old: State, x: Tensor, group: Group, rule: Rule, geometry: Geometry, terms: Sequence[Term]
) -> State:
    if isinstance(old.get("debt"), int) and "streak" not in old:
        rest, debt = divmod(old["debt"], _PLACE)
        streak, fall = divmod(rest, _PLACE)
        old = old | {"streak": streak, "fall": fall, "debt": debt}
    if is_format_2(old):
        old = _from_format_2(old, x)
    if old and rule.estimator == AVERAGE and "force" not in old:
        old = _from_estimate(old, x, group, rule, geometry, terms)
    return old


def _from_format_2(old: State, x: Tensor) -> State:
    """Its start was a sketch, so distances count from here. The step keeps its length."""
    state = {key: value for key, value in old.items() if key not in ("start", "wandered")}
    noise = old["total_squares"] / max(x.numel(), 1)
    if old.get("by_rows") and "average" in old:  # which then was the start
        state["start"] = old["average"].clone()
    drive = noise * old["length"] / max(2 * x.numel(), 1)
    limit = min(old.get("lag_limit", 0.0), 0.0)  # negative if x was set
    return state | {"noise": noise, "drive": drive, "lag_limit": limit or math.inf}


def _from_estimate(
    old: State, x: Tensor, group: Group, rule: Rule, geometry: Geometry, terms: Sequence[Term]
) -> State:
    """Format 1, or a heavy ball: the estimate and the multipliers go on."""
    gain = summed_gain(group["momentum"] or 0, group["dampening"])
    force = local(old.get("gradient_estimate", torch.zeros_like(x)))
    if "momentum_buffer" in old:
        force = local(old["momentum_buffer"]) / gain
    for term in terms:
        if term.dual_key in old:
            force = force - term.operator.pull_back(x, local(old[term.dual_key]))
    count: int = old.get("count") or group["step"]
    state = old | {"force": geometry.gradient(x, force).clone(), "count": count}
    state["points"] = count if "average" in old else 0
    if rule.automatic and old.get("scale"):
        # `scale` was the norm of a typical force, and unit_eta times that the length of a step.
        root = math.sqrt(x.numel())
        typical = old["scale"] / root
        found = old["unit_eta"] * gain * typical * math.sqrt(reach.DELAY + count)
        entry = max(float(x.norm()) / root, geometry.smallest_entry(x.shape))
        most = (reach.BOLDNESS if geometry.compact else reach.OPEN_REACH) * entry
        state |= {"reach": min(found, most), "clock": float(count), "points": count}
        state |= {"power": typical**2, "noise": typical**2, "drive": typical**2}
        state["squares"] = torch.full_like(x.real, typical**2)
    return state
