"""Row-sparse gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._geometry import Geometry, manifold_of
from .._penalties.terms import Term
from .._penalties.traits import acts_by_rows


def obstacle(param: Tensor, geometry: Geometry, terms: Sequence[Term], paper: bool) -> str | None:
    """Why some rows cannot be stepped without the others, if so."""
    along, across = geometry.axes(param.ndim)
    manifold = manifold_of(param)
    if paper:
        return "MARSADMM.paper moves every entry at every step"
    if 0 in along + across or (geometry.compiled is None and manifold.ndim >= param.ndim):
        return f"its {manifold} ties the rows together"
    for term in terms:
        if not term.is_direct:
            return "an operator may act across rows"
        if not acts_by_rows(term.penalty, param.ndim):
            return (
                f"its penalty {type(term.penalty).__name__} may not treat each row alike and apart"
            )
    return None


def touched(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows that have a gradient, and theirs, with repeats added up."""
    gradient = (gradient if gradient.is_sparse else gradient.to_sparse_coo()).coalesce()
    indices, values = gradient.indices(), gradient.values()
    if len(indices) == 1:
        return indices[0], values
    rows, position = torch.unique_consecutive(indices[0], return_inverse=True)
    dense = values.new_zeros(len(rows), *gradient.shape[1:])
    return rows, dense.index_put_((position, *indices[1:]), values)
