"""Algorithm 1 on tensors, for every device, manifold and penalty. This is the reference.

Nothing here changes a tensor or reads one to the host.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._geometry import Geometry
from .._penalties.terms import Term
from .._records import AVERAGE, HEAVY_BALL, RECURSIVE, Coefficients, Report, Tensors
from .._tensors import Coefficient, add_scaled, reciprocal


def iterate(
    t: Tensors,
    c: Coefficients,
    geometry: Geometry,
    terms: Sequence[Term],
    careful: bool,
    stacked: int,
) -> tuple[Tensors, Report]:
    """One iteration. The first `stacked` dimensions number parameters."""
    # y = prox_(g / rho) (A x - lambda / rho), and its pull, rho A'(A x - y - lambda / rho)
    ys, pulls = _split(t, c, terms)
    if c.estimator == AVERAGE:
        return _iterate_averaged(t, c, geometry, terms, pulls, careful, stacked)

    # v, the estimate of grad F(x), and G = v + P(the pull)
    estimate = _recursive if c.estimator == RECURSIVE else _heavy_ball
    direction, memory = estimate(t, c, geometry, _pulled_back(terms, pulls))

    # x = R_x(-eta G)
    if c.estimator == HEAVY_BALL and memory is not None:
        x, memory = geometry.retract_with(t.x, direction * -c.eta, memory, careful)
    else:
        x = geometry.retract(t.x, direction * -c.eta, careful)

    # lambda = lambda - beta (A x - y)
    t, gap = ascend(t._replace(x=x, memory=memory, auxiliaries=ys), c.beta, terms, stacked)
    return t, Report(gap=gap)


def ascend(
    t: Tensors, beta: Coefficient, terms: Sequence[Term], stacked: int = 0
) -> tuple[Tensors, Any]:
    """The dual step. Also gives |A x - y|^2."""
    gaps = [term.operator.apply(t.x) - y for term, y in zip(terms, t.auxiliaries)]
    duals = [
        add_scaled(dual, gap, -beta * term.factor) for term, dual, gap in zip(terms, t.duals, gaps)
    ]
    return t._replace(duals=tuple(duals)), sum(dot(gap, gap, stacked) for gap in gaps)


def dot(u: Tensor, v: Tensor, stacked: int) -> Tensor:
    """The Euclidean inner product, for each parameter."""
    return _total((u.conj() * v).real if u.is_complex() else u * v, stacked)


def _total(entries: Tensor, stacked: int) -> Tensor:
    return entries.reshape(len(entries), -1).sum(1) if stacked else entries.sum()


def _split(
    t: Tensors, c: Coefficients, terms: Sequence[Term]
) -> tuple[tuple[Tensor, ...], list[Tensor]]:
    ys, pulls = [], []
    for term, dual, support in zip(terms, t.duals, t.supports):
        rho = c.rho * term.factor
        inverse = reciprocal(rho)
        u = add_scaled(term.operator.apply(t.x), dual, -inverse)
        ys.append(term.prox(u, inverse * c.penalty_weight, support))
        pulls.append((u - ys[-1]) * rho)
    return tuple(ys), pulls


def _pulled_back(terms: Sequence[Term], pulls: Sequence[Tensor]) -> Tensor | None:
    parts = [term.operator.adjoint(pull) for term, pull in zip(terms, pulls)]
    return sum(parts[1:], parts[0]) if parts else None


def _gradient(raw: Tensor, point: Tensor, c: Coefficients) -> Tensor:
    if isinstance(c.sign, float) and c.sign == 1 and not c.weight_decay:
        return raw
    return raw * c.sign + point * c.weight_decay


def _recursive(
    t: Tensors, c: Coefficients, geometry: Geometry, pull: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The paper's: v = grad f(x) + (1 - alpha) T(v - grad f(x_previous))."""
    v = _gradient(t.gradient, t.x, c)
    if geometry.transports_by_projection:
        # v is stored before its projection, which then doubles as the transport.
        if t.earlier is not None:
            error = t.memory - _gradient(t.earlier, t.previous, c)
            v = add_scaled(v, geometry.gradient(t.previous, error), c.kept)
        return geometry.gradient(t.x, v if pull is None else v + pull), v
    v = geometry.gradient(t.x, v)
    if t.earlier is not None:
        error = t.memory - geometry.gradient(t.previous, _gradient(t.earlier, t.previous, c))
        v = add_scaled(v, geometry.transport(t.previous, t.x, error), c.kept)
    return v if pull is None else v + geometry.gradient(t.x, pull), v


def _heavy_ball(
    t: Tensors, c: Coefficients, geometry: Geometry, pull: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """RiemannianSGD's. `fresh` is 1 for Nesterov's form, and else 0."""
    direction, buffer = geometry.gradient(t.x, _gradient(t.gradient, t.x, c)), None
    if t.memory is not None:
        buffer = add_scaled(t.memory * c.kept, direction, c.added)
        direction = _blend(buffer, add_scaled(direction, buffer, c.kept), c.fresh)
    if pull is not None:
        direction = add_scaled(direction, geometry.gradient(t.x, pull), c.pull_gain)
    return direction, buffer


def _iterate_averaged(
    t: Tensors,
    c: Coefficients,
    geometry: Geometry,
    terms: Sequence[Term],
    pulls: Sequence[Tensor],
    careful: bool,
    stacked: int,
) -> tuple[Tensors, Report]:
    """The defaults' form, in which v averages the whole force and lambda averages the pull."""
    x, g = t.x, _gradient(t.gradient, t.x, c)
    if t.earlier is not None:
        g = add_scaled(g, g - _gradient(t.earlier, t.previous, c), c.correction)
    pull = _pulled_back(terms, pulls)
    force = geometry.gradient(x, g if pull is None else g + pull)
    v = _blend(geometry.refit(x, t.memory), force, c.added)
    direction = _blend(v, force, c.fresh)

    # beta = alpha rho. What the pull has beyond its average acts at once, or x would oscillate.
    duals = tuple(dual.lerp(-own, c.added) for dual, own in zip(t.duals, pulls))
    prompt = _pulled_back(terms, [own + dual for own, dual in zip(pulls, t.duals)])
    gap = 0.0 if prompt is None else dot(prompt, prompt, stacked)
    if prompt is not None:
        if t.squares is None or geometry.compiled is None:
            prompt = geometry.gradient(x, prompt)
        direction = add_scaled(direction, prompt, (1 - c.fresh) * (1 - c.added))

    squares = None
    if t.squares is None:
        moved = geometry.retract(x, direction * -c.eta, careful)
    else:
        power = geometry.squares(x, force)
        squares = add_scaled(t.squares * c.squares_kept, power, c.squares_added)
        direction = direction * (squares + (c.floor**2 + torch.finfo(squares.dtype).tiny)).rsqrt()
        moved = geometry.retract_any(x, direction * -c.eta, careful)
    lag = (t.average - moved) * (1 - c.averaged)
    report = Report(
        dot(direction, direction, stacked),
        dot(lag, lag, stacked),
        gap,
        0.0 if squares is None else _total(squares, stacked),
    )
    return Tensors(
        moved, *t[1:4], v, squares, moved + lag, t.auxiliaries, duals, t.supports
    ), report


def _blend(old: Tensor, new: Tensor, weight: Coefficient) -> Tensor:
    return old + (new - old) * weight if old.is_complex() else old.lerp(new, weight)
