"""What is checked between measuring and moving."""

import math
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from .._control.common import Decision
from .._geometry import manifold_of
from .._geometry.base import PLAIN
from .._plumbing.options import describe
from .._plumbing.warn import warn
from .._ranks.shards import is_dtensor
from .._records import Measures
from .._tensors import Group
from .gather import Entry

_CLIPPED_STEPS = 20


def is_finite(entry: Entry, m: Measures) -> bool:
    return m.gradient + m.point + m.correction + m.memory + m.violation < entry.plan.largest_square


def is_risky(entry: Entry, measures: Measures, decision: Decision) -> bool:
    geometry, length = entry.job.kind.geometry, decision.length
    if geometry.compiled == PLAIN:  # the sum must not overflow either
        length += math.sqrt(measures.point)
    return not (length <= entry.plan.longest and measures.violation <= geometry.tolerance)


def refuse(groups: list[Group], entry: Entry, measures: Measures) -> bool:
    """Raises, or returns False for a step that is to be skipped."""
    if entry.options.group["skip_nonfinite"]:
        return False
    job = entry.job

    def is_spoilt(tensor: Tensor | None, size: float) -> bool:
        # Another rank's part shows only in the sums.
        elsewhere = entry.plan.is_dtensor and not math.isfinite(size)
        return tensor is not None and (elsewhere or math.isnan(size) or not tensor.isfinite().all())

    if is_spoilt(job.gradient, measures.gradient):
        cause = "has a NaN or infinite gradient"
    elif is_spoilt(job.earlier, measures.correction):
        cause = "has a NaN or infinite gradient at the previous point"
    elif is_spoilt(job.x, measures.point):
        cause = "has NaN or infinite values"
    else:
        cause = "would get a NaN or infinite step: check its value, its penalty and lr"
    raise FloatingPointError(
        f"{describe(groups, entry.plan.param)} {cause}. Nothing was changed; "
        "skip_nonfinite=True skips such steps."
    )


def warn_if_off_manifold(groups: list[Group], entry: Entry, measures: Measures) -> None:
    param = entry.plan.param
    rounding = torch.finfo(param.dtype).eps * math.sqrt(param.numel())
    if not entry.state["count"] and measures.violation > max(1e-3, 4 * rounding):
        warn(
            f"{describe(groups, param)} is not on its {manifold_of(param)}. After nn.init or "
            "loading weights, call optimizer.stabilize(), or param.proj_() under no_grad."
        )


class Advice:
    """Warnings that an optimizer gives once."""

    def __init__(self) -> None:
        self._told_of_ranks = self._told_of_clipping = False
        self._norm = self._checksum = 0.0
        self._clipped = 0

    def watch_ranks(self, groups: list[Group]) -> None:
        """For an optimizer that has not been told whether its parameters are replicated."""
        if self._told_of_ranks or not (dist.is_available() and dist.is_initialized()):
            return
        self._told_of_ranks = True
        params = [param for group in groups for param in group["params"]]
        if dist.get_world_size() > 1 and not any(map(is_dtensor, params)):
            warn(
                "several ranks are running. If they all hold these parameters, as under "
                "DistributedDataParallel, pass replicated=True, or ranks that round differently "
                "will drift apart. If each has its own, pass replicated=False."
            )

    def watch_clipping(self, entries: Sequence[Entry], measures: Sequence[Measures]) -> None:
        """Clipping shows as gradients that change while their norm stays at a round number."""
        checksum = sum([own.checksum for own in measures])
        if not checksum:
            return
        norm = math.sqrt(sum([own.gradient for own in measures]))
        clipped = (
            abs(norm - self._norm) < 2e-5 * norm
            and abs(checksum - self._checksum) > 1e-4 * norm
            and abs(float(f"{norm:.2g}") - norm) < 2e-5 * norm
        )
        self._norm, self._checksum = norm, checksum
        self._clipped = self._clipped + 1 if clipped else max(self._clipped - 3, 0)
        if self._clipped < _CLIPPED_STEPS or self._told_of_clipping:
            return
        if any(e.facts(m).slope * e.options.penalty_weight for e, m in zip(entries, measures)):
            self._told_of_clipping = True
            warn(
                f"the gradients are clipped to norm {norm:.2g} at nearly every step. That shrinks "
                "the loss but not the penalty, which is then stronger than its weight says. Turn "
                "clipping off (max_grad_norm=0 for Hugging Face's Trainer), or raise its limit."
            )
