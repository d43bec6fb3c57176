"""The structure that each term asks of a parameter's final point."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._penalties.constraints import Box
from .._penalties.terms import Term
from .._step.view import View
from .._structure.joining import is_on
from .._structure.split import Split, zeros_split
from .auxiliary import at_bounds, proximal_step, rho_of
from .centre import Centre


def splits_of(view: View, x: Tensor, centre: Centre) -> list[Split]:
    """All but the counts on x itself. A clamp of the user's comes first, so other bounds win."""
    terms = [term for term in view.terms if not (term.is_count and term.is_direct)]
    if view.is_final:
        terms = [term for term in terms if term.is_constraint()]
    elif centre.replaced:
        terms = [term for term in terms if term.is_direct or term.is_constraint()]
    splits = [split for term in terms if (split := _split(view, term, centre))]
    if centre.edited and not view.is_final and (not centre.replaced or is_on(view.geometry, x)):
        return _clamp(view, x, splits) + splits
    return splits


def _split(view: View, term: Term, centre: Centre) -> Split | None:
    """None for a term that asks for no structure here."""
    name, operator, constrained = type(term.penalty).__name__, term.operator, term.is_constraint()
    if term.is_count:
        image = operator.apply(centre.point)
        support = None if view.is_final else view.state.get(term.support_key)
        sizes = (
            image if support is None else torch.where(support.to(image.device), image, 1e-6 * image)
        )
        return zeros_split(name, ~term.penalty.support(sizes), operator, image)
    if term.is_held(view.geometry, view.rule) and view.state and not centre.edited:
        return Split(name, term.penalty, True, *at_bounds(view, term, centre))
    if not (rho_of(view, term) and term.dual_key in view.state) or (centre.edited and constrained):
        if not constrained:
            return None
        y = term.prox(operator.apply(centre.point), 0.0)
        return Split(name, term.penalty, True, y, operator=operator)
    y, subgradient = proximal_step(view, term, centre)
    split = Split(name, term.penalty, constrained, y, subgradient, view.weight, operator)
    if (stored := stored_y(view, term, centre.edited)) is not None and split.kinks() is not None:
        return replace(split, y=stored)
    if not (constrained or term.is_direct) and (flags := split.kinks()) is not None:
        return split if flags.any() else None
    return split


def stored_y(view: View, term: Term, edited: bool) -> Tensor | None:
    """The last y, where the step keeps that."""
    stored = view.load(term.auxiliary_key) if term.is_direct and not edited else None
    return stored if stored is not None and stored.shape == term.image.shape else None


def _clamp(view: View, x: Tensor, splits: list[Split]) -> list[Split]:
    """The range of weights that the user has set, where ties show a clamp or it costs nothing."""
    if x.is_complex() or (not splits and view.geometry.is_plain):
        return []
    low, high = map(float, torch.aminmax(x))
    if not low < high:
        return []
    is_free = view.geometry.is_plain and all(
        not split.is_constraint and split.kinks() is not None for split in splits
    )
    low = low if is_free or (x == low).sum() > 1 else -math.inf
    high = high if is_free or (x == high).sum() > 1 else math.inf
    return [Split("clamp", Box(low, high), True, x)] if (-low, high) != (math.inf,) * 2 else []
