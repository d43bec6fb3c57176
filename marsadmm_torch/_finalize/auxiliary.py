"""y and lambda between steps."""

import torch
from torch import Tensor

from .._penalties.terms import Term
from .._rules.given import summed_gain
from .._step.view import View
from .centre import settled


def dual(view: View, term: Term) -> Tensor:
    """Where zeros or bounds are held, it is the average force that they withstand."""
    if term.is_held(view.geometry, view.rule) and term.dual_key not in view.state:
        force, support = view.load("force"), view.state.get(term.support_key)
        if (buffer := view.load("momentum_buffer")) is not None:
            force = buffer / summed_gain(view.group["momentum"], view.group["dampening"])
        if force is not None and support is not None:
            return force * ~support.to(force.device)
        if force is not None and not term.is_count:
            return force * withstands(term, settled(view), force)
    value = view.load(term.dual_key, term.image)
    return (
        torch.zeros_like(term.image) if value is None or value.shape != term.image.shape else value
    )


def withstands(box: Term, x: Tensor, force: Tensor) -> Tensor:
    """Flags for the entries that the force presses against a bound."""
    return box.prox(x - force.sign() * (x.abs() + 1), 0.0) == x


def auxiliary(view: View, term: Term, point: Tensor) -> Tensor:
    """The last y, if the step keeps it. Otherwise the prox at `point`, with the averaged pull."""
    if term.is_held(view.geometry, view.rule) and not term.is_count:
        return term.prox(point, 0.0)
    stored, rho = (
        view.load(term.auxiliary_key, term.image),
        view.state.get("rho", 0.0) * term.factor(view.state),
    )
    if stored is not None and stored.shape == term.image.shape:
        return stored
    if stored is not None or not any(key in view.state for key in term.keys):
        return torch.zeros_like(term.image)
    image = term.operator.apply(point)
    if term.is_count:
        return term.prox(image, 0.0, view.state.get(term.support_key))
    if not rho:
        return term.prox(image, 0.0)
    multiplier = dual(view, term)
    y = term.prox(image - multiplier / rho, view.weight / rho)
    if view.state.get("by_rows"):  # a row that no gradient has touched stays as it is
        y = torch.where(
            multiplier.reshape(len(y), -1).any(1).view(-1, *[1] * (y.ndim - 1)), y, image
        )
    return y
