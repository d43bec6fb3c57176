"""Row-sparse gradients."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._geometry import Geometry, manifold_of
from .._kernels import put_rows
from .._kernels.job import Job, Split, Stored
from .._penalties.terms import Term
from .._penalties.traits import acts_by_rows
from .._ranks.shards import is_dtensor
from .._tensors import State
from .view import working_point


def obstacle(param: Tensor, geometry: Geometry, terms: Sequence[Term], paper: bool) -> str | None:
    """Why some rows cannot be stepped without the others, if so."""
    along, across = geometry.axes(param.ndim)
    manifold = manifold_of(param)
    if paper:
        return "MARSADMM.paper moves every entry at every step"
    if is_dtensor(param) or not param.ndim:
        return "it is a DTensor" if param.ndim else "it has no rows"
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


def job_for(job: Job, rows: Tensor, state: State) -> Job:
    """With copies of some rows. Rows come and go, so they have no average."""

    def part(tensor: Any) -> Any:
        return None if tensor is None else tensor.index_select(0, rows).contiguous()

    old = job.stored
    stored = Stored(
        memory=part(old.memory),
        squares=part(old.squares),
        average=None,
        start=part(old.start),
        splits=tuple(
            Split(auxiliary=part(s.auxiliary), dual=part(s.dual), support=part(s.support))
            for s in old.splits
        ),
    )
    return replace(job, x=working_point(part(job.x), part(state.get("master"))), stored=stored)


def put_back(job: Job, rows: Tensor, point: Tensor, stored: Stored, state: State) -> None:
    pairs = [(point, job.x), (state.get("master"), job.x)]
    pairs += [(stored.memory, job.stored.memory), (stored.squares, job.stored.squares)]
    for old, new in zip(stored.splits, job.stored.splits):
        pairs += [(old.auxiliary, new.auxiliary), (old.dual, new.dual), (old.support, new.support)]
        if new.dual is None:  # its zeros have left the start too
            pairs.append((stored.start, job.stored.start))
    for table, part in pairs:
        if table is not None:
            put_rows(table, rows, part)
