"""The counts of zeros that each parameter must meet in the end."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._penalties.counts import Count
from .._penalties.ranking import by_loss, evenly_by_loss
from .._penalties.shared import Member, share_out
from .._ranks.shards import cut_of, local
from .._step.view import View, head_start, missed_powers
from .._tensors import held, working_point


class FinalCount(NamedTuple):
    penalty: Count
    from_start: bool  # its pattern is the start's own, and is not steered

    def is_met(self, x: Tensor) -> bool:
        return not x[~self.penalty.support(x)].any()


def final_counts(views: Sequence[View]) -> list[list[FinalCount]]:
    """A shared count becomes one for each parameter."""
    found: dict[View, list[FinalCount]] = {view: [] for view in views}
    pools: dict[tuple[int, int], list[View]] = defaultdict(list)
    for view in views:
        for index, term in enumerate(view.terms):
            if term.is_fixed:
                continue  # see fixed_counts
            if term.is_count and term.penalty.shared:
                pools[id(view.group), index].append(view)
            elif term.is_count and term.is_direct:
                had = head_start(term, view.param, view.state)
                found[view].append(FinalCount(term.penalty, had == 1))
    for (_, index), pool in pools.items():
        count = pool[0].terms[index].penalty
        missed = missed_powers([view.state for view in pool])
        _, shares = share_out(count, list(map(_member, pool, missed)))
        for view, share in zip(pool, shares):
            found[view].append(FinalCount(count.keeping(share.kept), False))
    return list(found.values())


def fixed_counts(view: View) -> list[FinalCount]:
    """Of a gathered view."""
    return [
        FinalCount(term.penalty.of_pattern(view.state.get(term.support_key, view.pattern)), True)
        for term in view.terms
        if term.is_fixed
    ]


def _member(view: View, missed: float) -> Member:
    x = working_point(local(view.param), local(view.state.get("master")))
    squares, power = local(held(view.state, "squares")), view.state.get("power", 0.0)
    if power and view.geometry.holds_zeros:
        ranking = by_loss(x, squares.to(x), power, missed=missed)
    else:
        ranking = evenly_by_loss(x, power + missed)
    return Member(ranking, view.geometry, cut_of(view.param))
