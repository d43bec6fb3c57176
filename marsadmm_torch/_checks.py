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


def check_dense(groups: list[Group], params: list[Tensor]) -> None:
    for param in params:
        if param.grad is not None and param.grad.layout is not torch.strided:
            raise RuntimeError(
                f"{describe(groups, param)} has a sparse gradient, which MARSADMM does not "
                "support; for nn.Embedding, set sparse=False"
            )


def first_nonfinite(proposal: Proposal) -> Tensor | None:
    """The first parameter with a NaN or infinite norm."""
    for values in proposal.read.values():
        if not math.isfinite(sum(values)):
            return proposal.block.params[[math.isfinite(v) for v in values].index(False)]
    return None


def nonfinite_error(
    groups: list[Group], suspect: Tensor, earlier_gradients: Mapping[Tensor, Tensor]
) -> FloatingPointError:
    earlier = earlier_gradients.get(suspect)
    if suspect.grad is not None and not suspect.grad.isfinite().all():
        cause = "has a NaN or infinite gradient"
    elif earlier is not None and not earlier.isfinite().all():
        cause = "has a NaN or infinite gradient at the previous point"
    else:
        cause = "would get a NaN or infinite step: check its value, its penalty and the loss's scale"
    return FloatingPointError(
        f"{describe(groups, suspect)} {cause}. Nothing was changed; "
        "skip_nonfinite=True skips such steps."
    )


def warn_off_manifold(groups: list[Group], proposal: Proposal) -> None:
    for param, violation in zip(proposal.block.params, proposal.read["violation"]):
        rounding = torch.finfo(param.dtype).eps * math.sqrt(param.numel())
        if violation > max(1e-3, 4 * rounding):
            warnings.warn(
                f"{describe(groups, param)} is not on its {manifold_of(param)}. After nn.init or "
                "loading weights, call optimizer.stabilize(), or param.proj_() under no_grad.",
                stacklevel=5,
            )
