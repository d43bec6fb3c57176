"""What is checked between measuring and moving."""

import math
from collections.abc import Sequence

import torch

from .._geometry import manifold_of
from .._plumbing.options import describe
from .._plumbing.warn import warn
from .._tensors import Group
from .member import Member

_CLIPPED_STEPS = 20


def nonfinite_error(groups: list[Group], member: Member) -> FloatingPointError:
    t = member.tensors
    if not t.gradient.isfinite().all():
        cause = "has a NaN or infinite gradient"
    elif t.earlier is not None and not t.earlier.isfinite().all():
        cause = "has a NaN or infinite gradient at the previous point"
    elif not t.x.isfinite().all():
        cause = "has NaN or infinite values"
    else:
        cause = "would get a NaN or infinite step: check its value, its penalty and lr"
    return FloatingPointError(
        f"{describe(groups, member.param)} {cause}. Nothing was changed; "
        "skip_nonfinite=True skips such steps."
    )


def warn_if_off_manifold(groups: list[Group], member: Member) -> None:
    param = member.param
    rounding = torch.finfo(param.dtype).eps * math.sqrt(param.numel())
    if member.measures.violation > max(1e-3, 4 * rounding):
        warn(
            f"{describe(groups, param)} is not on its {manifold_of(param)}. After nn.init or "
            "loading weights, call optimizer.stabilize(), or param.proj_() under no_grad."
        )


class Advice:
    """Warnings that an optimizer gives once."""

    def __init__(self) -> None:
        self._told_of_extension = self._told_of_clipping = False
        self._norm = self._checksum = 0.0
        self._clipped = 0

    def on_slow_path(self) -> None:
        if not self._told_of_extension:
            self._told_of_extension = True
            warn(
                "marsadmm_torch was installed without its compiled kernel, so steps take a slower "
                "path. Reinstall it with a C++ compiler at hand, or pass fused=False."
            )

    def watch_clipping(self, members: Sequence[Member], squared: float, checksum: float) -> None:
        """Clipping shows as gradients that change while their norm stays at a round number."""
        norm = math.sqrt(squared)
        clipped = (
            abs(norm - self._norm) < 2e-5 * norm
            and abs(abs(checksum) - abs(self._checksum)) > 1e-4 * norm
            and abs(float(f"{norm:.2g}") - norm) < 2e-5 * norm
        )
        self._norm, self._checksum = norm, checksum
        self._clipped = self._clipped + 1 if clipped else max(self._clipped - 3, 0)
        if self._clipped < _CLIPPED_STEPS or self._told_of_clipping:
            return
        if any(member.facts.slope * member.plan.options.penalty_weight for member in members):
            self._told_of_clipping = True
            warn(
                f"the gradients are clipped to norm {norm:.2g} at nearly every step. That shrinks "
                "the loss but not the penalty, which is then stronger than its weight says. Turn "
                "clipping off (max_grad_norm=0 for Hugging Face's Trainer), or raise its limit."
            )
