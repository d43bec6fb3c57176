"""y and lambda between steps, and the average of points that y comes from."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._penalties.terms import Term
from .._plumbing.formats import is_format_2
from .._records import Measures
from .._rules.averages import lag_limit
from .._rules.given import summed_gain
from .._step.view import View, holds_zeros

_FARTHEST_AVERAGE = 0.5  # of the norm of x


def usable_average(view: View, x: Tensor) -> Tensor:
    """The average of the last points, or x where there is none or someone has set x since."""
    average, state = view.load("average"), view.state
    if average is None or state.get("points") == 0 or average.shape != x.shape:
        return x
    distance, size = float(vector_norm(average - x)), float(vector_norm(x))
    limit = state.get("lag_limit", _FARTHEST_AVERAGE * size)  # format 1 has none
    if is_format_2(state) and limit >= 0:
        limit = lag_limit(Measures(lag=float(state["lag"]), point=size**2), 0.0)
    return average if distance <= limit else x


def settled(view: View) -> Tensor:
    """The average of the last points, whatever has happened to x since; x where there is none."""
    average = view.load("average") if view.state.get("points") else None
    return view.point() if average is None else average


def dual(view: View, term: Term) -> Tensor:
    """Where the zeros are held, it is the average force that they withstand."""
    if holds_zeros(term, view.geometry, view.rule) and term.dual_key not in view.state:
        force, support = view.load("force"), view.state.get(term.support_key)
        if (buffer := view.load("momentum_buffer")) is not None:
            force = buffer / summed_gain(view.group["momentum"], view.group["dampening"])
        if force is not None and support is not None:
            return force * ~support.to(force.device)
    value = view.load(term.dual_key)
    return (
        torch.zeros_like(term.image) if value is None or value.shape != term.image.shape else value
    )


def auxiliary(view: View, term: Term, point: Tensor) -> Tensor:
    """The last y, if the step keeps it. Otherwise the prox at `point`, with the averaged pull."""
    stored, rho = view.load(term.auxiliary_key), view.state.get("rho", 0.0) * term.factor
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
    y = term.prox(image - multiplier / rho, float(view.group["penalty_weight"]) / rho)
    if view.state.get("by_rows"):  # a row that no gradient has touched stays as it is
        y = torch.where(
            multiplier.reshape(len(y), -1).any(1).view(-1, *[1] * (y.ndim - 1)), y, image
        )
    return y
