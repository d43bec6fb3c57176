"""What is checked between proposing a step and committing to it."""

import math
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from ._geometry import manifold_of
from ._options import describe
from ._proposal import Proposal
from ._tensors import Group


def passes(
    groups: list[Group],
    group: Group,
    proposals: list[Proposal],
    earlier_gradients: Mapping[Tensor, Tensor],
) -> bool:
    """False if the step is to be skipped. Raises if it may be neither taken nor skipped."""
    for proposal in proposals:
        for norms in proposal.sizes.values():
            if not math.isfinite(sum(norms)):
                if group["skip_nonfinite"]:
                    return False
                suspect = proposal.block.params[list(map(math.isfinite, norms)).index(False)]
                raise _nonfinite_error(groups, suspect, earlier_gradients)
        if proposal.block.is_new:
            _warn_off_manifold(groups, proposal)
    return True


def _nonfinite_error(
    groups: list[Group], suspect: Tensor, earlier_gradients: Mapping[Tensor, Tensor]
) -> FloatingPointError:
    earlier = earlier_gradients.get(suspect)
    if suspect.grad is not None and not suspect.grad.isfinite().all():
        cause = "has a NaN or infinite gradient"
    elif earlier is not None and not earlier.isfinite().all():
        cause = "has a NaN or infinite gradient at the previous point"
    else:
        cause = "would get a NaN or infinite step: check its value and its penalty"
    return FloatingPointError(
        f"{describe(groups, suspect)} {cause}. Nothing was changed; "
        "skip_nonfinite=True skips such steps."
    )


def _warn_off_manifold(groups: list[Group], proposal: Proposal) -> None:
    for param, violation in zip(proposal.block.params, proposal.sizes["violation"]):
        rounding = torch.finfo(param.dtype).eps * math.sqrt(param.numel())
        if violation > max(1e-3, 4 * rounding):
            warnings.warn(
                f"{describe(groups, param)} is not on its {manifold_of(param)}. After nn.init or "
                "loading weights, call optimizer.stabilize(), or param.proj_() under no_grad.",
                stacklevel=6,
            )
