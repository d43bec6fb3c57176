"""One parameter's final point."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import manifold_of
from .._operators import IDENTITY
from .._penalties.ranking import metric
from .._penalties.terms import Term
from .._step.view import View, is_new
from .auxiliary import dual
from .centre import centre_of, has_row_averages
from .counted import FinalCount, fixed_counts
from .exchange import with_counts
from .projection import projection
from .reconcile import reconciled
from .structure import Joined, clamps_of, is_on, joined, misses, pinned_by
from .wishes import Wish, zeros_wish


class Final(NamedTuple):
    point: Tensor
    faults: tuple[str, ...] = ()  # each goes on from "finalize could not", with {} for the name
    cut: float = 0.0  # the share of the iterate's norm that is in the entries that counts dropped


def has_work(view: View) -> bool:
    """Whether finalize could change the parameter. It reads no tensor."""
    if view.state.get("points", 0) > 1 or ("average" in view.state and "points" not in view.state):
        return True
    is_off = view.edited or (view.geometry.is_learnt and not is_new(view.state))
    if view.centre is not None or has_row_averages(view) or (is_off and not view.geometry.is_plain):
        return True
    trains = view.param.requires_grad or not is_new(view.state)
    return any(t.dual_key in view.state or (trains and t.is_constraint()) for t in view.terms)


def structured_point(view: View, counts: list[FinalCount]) -> Final:
    x, manifold, geometry = view.point(), manifold_of(view.param), view.geometry
    if not x.numel():
        return Final(x)
    (centre, edited, replaced), counts = centre_of(view, x), fixed_counts(view) + counts
    terms = [term for term in view.terms if not (term.is_count and term.is_direct)]
    if replaced:
        terms = [term for term in terms if term.is_direct or term.is_constraint()]
    wishes = [own for term in terms if (own := _wish(view, term, centre, edited))]
    if centre is x and _needs_nothing(view, x, wishes, counts):
        return Final(x)

    direct = [term for term in terms if term.is_direct and view.state.get("rho")]
    if len(direct) == 1 and (y := _stored(view, direct[0], edited)) is not None:
        centre = y
    zeros = x == 0 if edited else None
    pins, boxes, cut = pinned_by(wishes, centre, zeros), clamps_of(wishes), 0.0
    if counts:
        squares = view.load("squares") if geometry.holds_zeros else None
        weights = 1.0 if squares is None else metric(squares, view.state["power"])
        onto = partial(projection, manifold, geometry, boxes)
        point, missing = with_counts(onto, counts, x, *pins, geometry, weights)
        found = Joined(point, missing, "no point with that many zeros was found near its weights")
        cut = float(x.masked_fill(point.abs() > 1e-6 * x.abs(), 0).norm() / x.norm())
    if _are_entangled(view, wishes, bool(counts) or (zeros is not None and bool(zeros.any()))):
        for count, _ in counts:
            dropped = ~count.support(found.point)
            zeros = dropped if zeros is None else zeros | dropped
        held = [] if zeros is None else [zeros_wish("its zeros", zeros, IDENTITY, centre)]
        start, settled = reconciled(manifold, centre, wishes + held, view.state.get("rho", 0.0))
        wishes = settled[: len(wishes)]
        found = joined(manifold, geometry, start, pinned_by(wishes, start, zeros), boxes)
    elif not counts:
        found = joined(manifold, geometry, x, pins, boxes)
        if (
            all(own.is_box() for own in wishes) and not edited
        ):  # any point within the bounds will do
            found = Joined(found.point)
    return Final(found.point, tuple(_faults(view, found, wishes, counts)), cut)


def _needs_nothing(view: View, x: Tensor, wishes: list[Wish], counts: list[FinalCount]) -> bool:
    if any(own.subgradient for own in wishes) or not is_on(view.geometry, x):
        return False
    return all(own.is_met(x) for own in counts) and not list(misses(wishes, x))


def _wish(view: View, term: Term, centre: Tensor, edited: bool) -> Wish | None:
    """None for a term that asks for no structure here."""
    image, name = term.operator.apply(centre), type(term.penalty).__name__
    if term.is_count:
        support = view.state.get(term.support_key)
        sizes = (
            image if support is None else torch.where(support.to(image.device), image, 1e-6 * image)
        )
        return zeros_wish(name, ~term.penalty.support(sizes), term.operator, image)
    rho, constrained = view.state.get("rho", 0.0) * term.factor(view.state), term.is_constraint()
    if not (rho and term.dual_key in view.state) or (edited and constrained):
        y = term.prox(image, 0.0)
        return Wish(name, term.penalty, term.operator, True, y) if constrained else None
    u = image - dual(view, term) / rho
    y = term.prox(u, view.weight / rho)
    if view.state.get("by_rows") and not constrained:  # a row that no gradient has touched stays
        touched = dual(view, term).reshape(len(y), -1).any(1).view(-1, *[1] * (y.ndim - 1))
        y = torch.where(touched, y, image)
    wish = Wish(
        name, term.penalty, term.operator, constrained, y, view.weight, lambda: rho * (u - y)
    )
    if (stored := _stored(view, term, edited)) is not None and wish.kinks() is not None:
        return wish._replace(y=stored)
    if not (constrained or term.is_direct) and (flags := wish.kinks()) is not None:
        return wish if flags.any() else None
    return wish


def _stored(view: View, term: Term, edited: bool) -> Tensor | None:
    """The last y, where the step keeps that."""
    stored = view.load(term.auxiliary_key) if term.is_direct and not edited else None
    return stored if stored is not None and stored.shape == term.image.shape else None


def _are_entangled(view: View, wishes: list[Wish], has_zeros: bool) -> bool:
    """Whether it takes more than pinning entries, or than one prox."""
    if any(own.operator is not IDENTITY for own in wishes):
        return True
    alone = len(wishes) == 1 and view.geometry.is_plain and not has_zeros
    return not alone and any(own.kinks() is None for own in wishes)


def _faults(view: View, found: Joined, wishes: list[Wish], counts: list[FinalCount]) -> list[str]:
    faults = []
    if found.lost:
        names = " and ".join(type(term.penalty).__name__ for term in view.terms if term.is_direct)
        faults.append(
            f"keep {found.lost} zeros or bounds of {{}} under {names or 'your edit'} on its "
            f"manifold: {found.cause}. Train for longer or lower the penalty."
        )
    for count, _ in counts if wishes and not found.lost else ():  # a bound may have lifted zeros
        if missing := int(found.point[~count.support(found.point)].count_nonzero()):
            faults.append(
                f"give {{}} the last {missing} zeros of its {type(count).__name__}, which its "
                "other terms forbid."
            )
    for wish, size in misses(wishes, found.point):
        faults.append(
            f"give {{}} the structure of its {wish.name}: an entry misses it by {size:.2g}. "
            "Either the terms and the manifold contradict each other, or it needs more training."
        )
    if not is_on(view.geometry, found.point):
        distance = float(view.geometry.distance(found.point))
        faults.append(f"put {{}} on its manifold, which it misses by {distance:.2g}.")
    return faults
