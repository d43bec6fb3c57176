"""What is checked when a group is added, and between measuring and moving."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._geometry import manifold_of
from .._kernels.job import Job
from .._options import check_parameter, describe
from .._penalties.room import check_room
from .._ranks.shards import cut_of, is_dtensor
from .._rules import PAPER
from .._runtime.warn import warn
from .._tensors import STEPS, Group, overlapping
from .view import View


def check_group(group: Group, lazy_views: Iterable[View]) -> None:
    for param in group["params"]:
        check_parameter(param)
    views = list(lazy_views)
    for view in views:
        if is_dtensor(view.param):
            _check_sharded(view)
    for term in views[0].terms if views else ():
        if not (term.is_count and term.is_direct) or term.is_fixed:
            continue
        sharers = [(view.param.shape, view.geometry) for view in views]
        for own in [sharers] if term.penalty.shared else [[one] for one in dict.fromkeys(sharers)]:
            check_room(term.penalty, own)
        cuts = [cut_of(view.param) for view in views]
        if term.penalty.shared and len({cut and cut.group for cut in cuts}) > 1:
            raise TypeError("parameters that share a count must be sharded over the same ranks")


def warn_of_shared_memory(groups: list[Group], new: Group) -> None:
    """Each of two such parameters would be stepped and finalised as if it were alone."""
    by_storage: dict[object, list[Tensor]] = {}
    for param in dict.fromkeys(param for group in groups for param in group["params"]):
        if (
            param.layout is torch.strided
            and not (is_dtensor(param) or param.is_meta or is_lazy(param))
            and param.numel()
        ):
            key = param.device, param.untyped_storage().data_ptr()
            by_storage.setdefault(key, []).append(param)
    added = set(new["params"])
    for sharers in by_storage.values():
        if len(sharers) > 1 and not added.isdisjoint(sharers) and (pair := overlapping(sharers)):
            warn(
                f"{describe(groups, pair[0])} and {describe(groups, pair[1])} share their memory, "
                "so each undoes the other's step and structure. To tie weights, use one Parameter."
            )


def _check_sharded(view: View) -> None:
    cut_of(view.param)
    refused = [type(term.penalty).__name__ for term in view.terms if not term.can_be_sharded()]
    refused += ["an operator" for term in view.terms if not term.is_direct]
    refused += ["MARSADMM.paper"] * (view.rule is PAPER)
    refused += ["a complex dtype"] * view.param.is_complex()
    if view.geometry.is_generic or view.geometry.rotates_by_cayley:
        refused.append(f"the {manifold_of(view.param)}")
    if refused:
        raise TypeError(f"{refused[0]} is not supported on sharded parameters (FSDP2, DTensor)")


def is_risky(job: Job) -> bool:
    setup, measures, length = job.setup, job.measures, job.coefficients.length
    if setup.geometry.is_plain:  # the sum must not overflow either
        length += math.sqrt(measures.point)
    return not (length <= setup.longest and measures.violation <= setup.geometry.tolerance)


def refuse(groups: list[Group], job: Job | None) -> bool:
    """Raises, or returns False for a step that is to be skipped."""
    if (job.options.group if job else groups[0])["skip_nonfinite"]:
        return False
    cause = "another rank's parameter has a NaN or infinite gradient or value"
    if job:
        cause = f"{describe(groups, job.setup.param)} {_what_is_spoilt(job)}"
    raise FloatingPointError(f"{cause}. Nothing was changed; skip_nonfinite=True skips such steps.")


def _what_is_spoilt(job: Job) -> str:
    def is_spoilt(tensor: Tensor | None, size: float) -> bool:
        # Another rank's part shows only in the sums.
        elsewhere = is_dtensor(job.setup.param) and not math.isfinite(size)
        return tensor is not None and (elsewhere or math.isnan(size) or not tensor.isfinite().all())

    if is_spoilt(job.gradient, job.measures.gradient):
        return "has a NaN or infinite gradient"
    if is_spoilt(job.earlier, job.measures.correction):
        return "has a NaN or infinite gradient at the previous point"
    if is_spoilt(job.point if job.rows is None else job.point[job.rows], job.measures.point):
        return "has NaN or infinite values"
    return "would get a NaN or infinite step: check its value, its penalty and lr"


def warn_if_off_manifold(groups: list[Group], job: Job) -> None:
    param = job.setup.param
    rounding = torch.finfo(param.dtype).eps * math.sqrt(param.numel())
    if not job.state[STEPS] and job.measures.violation > max(1e-3, 4 * rounding):
        warn(
            f"{describe(groups, param)} is not on its {manifold_of(param)}. After nn.init or "
            "loading weights, call optimizer.stabilize(), or param.proj_() under no_grad."
        )
