"""y and lambda between steps."""

import torch
from torch import Tensor

from .._penalties.terms import Term
from .._penalties.traits import asked
from .._rules.given import summed_gain
from .._step.view import View
from .centre import Centre


def dual(view: View, term: Term) -> Tensor:
    """Where zeros or bounds are held, it is the average force that they withstand."""
    if term.is_held(view.geometry, view.rule) and term.dual_key not in view.state:
        force, support = view.load("force"), view.state.get(term.support_key)
        if (buffer := view.load("momentum_buffer")) is not None:
            force = buffer / summed_gain(view.group["momentum"], view.group["dampening"])
        if force is not None and support is not None:
            return force * ~support.to(force.device)
        if force is not None and not term.is_count:
            return force * withstands(term, view.point(), force)
    value = view.load(term.dual_key, term.image)
    return (
        torch.zeros_like(term.image) if value is None or value.shape != term.image.shape else value
    )


def withstands(box: Term, x: Tensor, force: Tensor) -> Tensor:
    """Flags for the entries that the force presses against a bound."""
    push = x.abs().add_(1).mul_(force.sign())  # so long that rounding cannot swallow it
    return box.prox(push.neg_().add_(x), 0.0) == x


def auxiliary(view: View, term: Term, centre: Centre) -> Tensor:
    """The last y, if the step keeps it. Otherwise the prox at the centre, with the mean pull."""
    if term.is_held(view.geometry, view.rule) and not term.is_count:
        return at_bounds(view, term, centre)[0]
    stored = view.load(term.auxiliary_key, term.image)
    if stored is not None and stored.shape == term.image.shape:
        return stored
    if stored is not None or not any(key in view.state for key in term.keys):
        return torch.zeros_like(term.image)
    if term.is_count or not rho_of(view, term):
        support = view.state.get(term.support_key) if term.is_count else None
        return term.prox(term.operator.apply(centre.point), 0.0, support)
    return proximal_step(view, term, centre)[0]


def at_bounds(view: View, box: Term, centre: Centre) -> tuple[Tensor, Tensor]:
    """The y of a box that the step holds, and a subgradient there.

    An average never quite reaches a bound. What the force presses against one stays on it.
    """
    force = dual(view, box)
    return torch.where(force != 0, view.point(), box.prox(centre.point, 0.0)), -force


def rho_of(view: View, term: Term) -> float:
    return view.state.get("rho", 0.0) * term.factor(view.state)


def proximal_step(view: View, term: Term, centre: Centre) -> tuple[Tensor, Tensor]:
    """The y that the multiplier gives at the centre, and a subgradient there."""
    image, rho, multiplier = term.operator.apply(centre.point), rho_of(view, term), dual(view, term)
    u, step = image.sub(multiplier, alpha=1 / rho), view.weight / rho
    y = term.prox(u, step)
    subgradient = (u - y).mul_(rho)
    if term.is_constraint():
        return y, subgradient
    if view.state.get("by_rows"):  # a row that no gradient has touched stays as it is
        touched = multiplier.reshape(len(y), -1).any(1).view(-1, *[1] * (y.ndim - 1))
        y = torch.where(touched, y, image)
    if centre.passed is not None and (kinks := asked(term.penalty, "kinks", y)) is not None:
        # An entry that is only passing through 0 is no zero: the average must have it too.
        before = term.prox(term.operator.apply(centre.passed).sub(multiplier, alpha=1 / rho), step)
        y = torch.where(kinks & ~term.penalty.kinks(before), image, y)
    return y, subgradient
