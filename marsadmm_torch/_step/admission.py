"""What is checked when a group is added."""

from collections.abc import Callable

from torch import Tensor

from .._geometry import manifold_of
from .._geometry.base import CANONICAL
from .._penalties.room import check_room
from .._penalties.traits import can_be_sharded
from .._plumbing.options import check_keys, check_parameter, check_values
from .._ranks.shards import cut_of, is_dtensor
from .._tensors import Group
from .view import View


def check(group: Group, view_of: Callable[[Group, Tensor], View]) -> None:
    check_keys(group)
    check_values(group)
    for param in group["params"]:
        check_parameter(param)
    views = [view_of(group, param) for param in dict.fromkeys(group["params"])]
    for view in views:
        if is_dtensor(view.param):
            _check_sharded(view)
    for term in views[0].terms if views else ():
        if not (term.is_count and term.is_direct):
            continue
        sharers = [(view.param.shape, view.geometry) for view in views]
        for own in [sharers] if term.penalty.shared else [[one] for one in dict.fromkeys(sharers)]:
            check_room(term.penalty, own)
        cuts = [cut_of(view.param) for view in views]
        if term.penalty.shared and len({cut and cut.group for cut in cuts}) > 1:
            raise TypeError("parameters that share a count must be sharded over the same ranks")


def _check_sharded(view: View) -> None:
    cut_of(view.param)
    refused = [type(t.penalty).__name__ for t in view.terms if not can_be_sharded(t.penalty)]
    refused += ["an operator" for term in view.terms if not term.is_direct]
    refused += ["MARSADMM.paper"] * view.group["paper"]
    refused += ["a complex dtype"] * view.param.is_complex()
    if view.geometry.compiled in (None, CANONICAL):
        refused.append(f"the {manifold_of(view.param)}")
    if refused:
        raise TypeError(f"{refused[0]} is not supported on sharded parameters (FSDP2, DTensor)")
