"""Algorithm 1 on lists of tensors, in place, for every device, manifold and penalty.

Nothing here reads a tensor to the host, so torch.compile takes it whole.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._records import AVERAGE, HEAVY_BALL
from .._tensors import cast
from . import lists
from .chunks import on_manifolds, proxes
from .job import Job, listed
from .lists import Numbers, Tensors

Columns = dict[str, Numbers]  # under each coefficient's name, its value for each parameter


@dataclass
class Splits:
    auxiliaries: Any
    duals: Any
    supports: Any


@dataclass
class Chunk:
    """The fields of some jobs as lists. One that the jobs lack is None."""

    jobs: list[Job]
    x: Tensors
    gradient: Tensors
    earlier: Any
    previous: Any
    memory: Any
    squares: Any
    average: Any
    splits: list[Splits]
    careful: bool
    orthogonalised: bool

    @classmethod
    def of(cls, jobs: list[Job], careful: bool = False) -> "Chunk":
        corrected = jobs[0].earlier is not None
        return cls(
            jobs=jobs,
            x=[job.x for job in jobs],
            gradient=[job.gradient for job in jobs],
            earlier=[job.earlier for job in jobs] if corrected else None,
            previous=[job.previous for job in jobs] if corrected else None,
            memory=listed(jobs, jobs[0].setup.rule.memory),
            squares=listed(jobs, "squares"),
            average=listed(jobs, "average"),
            splits=[
                Splits(
                    auxiliaries=listed(jobs, term.auxiliary_key),
                    duals=listed(jobs, term.dual_key),
                    supports=listed(jobs, term.support_key),
                )
                for term in jobs[0].setup.terms
            ],
            careful=careful,
            orthogonalised=jobs[0].coefficients.orthogonalised,
        )

    def is_plain(self) -> bool:
        return self.jobs[0].setup.geometry.is_plain

    def is_generic(self) -> bool:
        return any(job.setup.geometry.is_generic for job in self.jobs)


def iterate(t: Chunk, c: Columns) -> dict[int, Tensors]:
    """One iteration, but for the paper's dual step. Only torch.compile needs what it returns."""
    estimator = t.jobs[0].setup.rule.estimator
    if estimator == AVERAGE:
        return _averaged(t, c)
    (_heavy_ball if estimator == HEAVY_BALL else _recursive)(t, c)
    return {}


def gaps(t: Chunk, index: int) -> Tensors:
    """A x - y"""
    return lists.minus(_images(t, index), t.splits[index].auxiliaries)


def _averaged(t: Chunk, c: Columns) -> dict[int, Tensors]:
    """The form in which v averages the whole force, and lambda the pull."""
    direction, excesses = _estimate(t, c)
    # Inductor works a foreach result out again where it is used, even from an input that has been
    # written since. So under it lambda is written last, from results that it has to store.
    if not lists.are_traced(c["added"]):
        _update_duals(t, c, excesses)
        excesses = {}
    if t.squares is not None and t.is_plain():  # one operator scales and moves
        lists.times_(t.x, c["undecayed"])
        lists.add_quotient_(t.x, direction, _scales(t, c, direction), c["minus_eta"])
        _hold_zeros(t, t.x)
    else:
        direction = _scale(t, c, direction)
        # On a curved manifold, an old force that was left as it is could grow without bound.
        _move(t, c, direction, carried=t.memory if t.is_generic() else None)
    if t.average is not None:
        lists.blend_(t.average, t.x, c["averaged"])
    _update_duals(t, c, excesses)
    return excesses


def _estimate(t: Chunk, c: Columns) -> tuple[Tensors, dict[int, Tensors]]:
    """Updates the averages. Returns the direction, and what each pull has beyond its average."""
    force, pulls = _gradient(t.gradient, t.x, c), _pulls(t, c)
    if t.earlier is not None:
        change = lists.minus(force, _gradient(t.earlier, t.previous, c))
        lists.times_(change, c["correction"])
        torch._foreach_add_(change, force)
        force = change
    force = _projected(t, _with_pulls(t, force, pulls))
    lists.blend_(t.memory, force, c["added"])
    if t.squares is not None:
        _update_squares(t, c, force)
    unmixed = lists.all_are(c["fresh"], 0) and not pulls
    direction = t.memory if unmixed else lists.blend(t.memory, force, c["fresh"])
    del force

    # beta = alpha rho. The excess acts at once, or x would oscillate.
    for index in pulls:
        torch._foreach_add_(pulls[index], t.splits[index].duals)
        prompt = _pulled_back(t, index, pulls[index])
        if t.squares is None or t.is_generic():
            prompt = _projected(t, prompt)
        lists.add_(direction, prompt, c["pull_gain"])
        del prompt
    return direction, pulls


def _scale(t: Chunk, c: Columns, direction: Tensors) -> Tensors:
    """The step for a direction."""
    if t.squares is None:
        return lists.times(direction, c["minus_eta"])
    step = list(torch._foreach_div(direction, _scales(t, c, direction)))
    if t.orthogonalised:
        (step,) = on_manifolds(
            lambda own, u, v: (own.orthogonalised(u, v),), t.jobs, direction, step
        )
    lists.times_(step, c["minus_eta"])
    return step


def _update_duals(t: Chunk, c: Columns, excesses: dict[int, Tensors]) -> None:
    for index, excess in excesses.items():
        lists.add_(t.splits[index].duals, excess, c["minus_dual_added"])


def _update_squares(t: Chunk, c: Columns, force: Tensors) -> None:
    lists.times_(t.squares, c["squares_decay"])
    if t.is_generic() or force[0].is_complex():
        powers = [job.setup.geometry.squares(x, f) for job, x, f in zip(t.jobs, t.x, force)]
        lists.add_(t.squares, powers, c["squares_added"])
    else:
        lists.add_product_(t.squares, force, force, c["squares_added"])


def _scales(t: Chunk, c: Columns, direction: Tensors) -> Tensors:
    """What the direction is divided by: enough to keep the quotient within its bound."""
    scales = list(torch._foreach_add(t.squares, c["floor_squared"]))
    torch._foreach_sqrt_(scales)
    if not lists.all_are(c["epsilon"], 0):
        torch._foreach_add_(scales, c["epsilon"])
    if t.jobs[0].setup.rule.automatic:
        if t.is_generic():
            powers = [j.setup.geometry.squares(x, u) for j, x, u in zip(t.jobs, t.x, direction)]
            sizes = list(torch._foreach_sqrt(powers))
        else:
            sizes = list(torch._foreach_abs(direction))
        torch._foreach_div_(sizes, c["bound"])
        torch._foreach_maximum_(scales, sizes)
    return scales


def _heavy_ball(t: Chunk, c: Columns) -> None:
    """RiemannianSGD's. `fresh` is 1 for Nesterov's form, and else 0."""
    direction = _projected(t, _gradient(t.gradient, t.x, c))
    if t.memory is not None:
        lists.times_(t.memory, c["momentum"])
        lists.add_(t.memory, direction, c["added"])
        if lists.all_are(c["fresh"], 0):
            direction = t.memory
        else:
            ahead = list(torch._foreach_add(direction, lists.times(t.memory, c["momentum"])))
            direction = lists.blend(t.memory, ahead, c["fresh"])
    direction = lists.times(direction, c["minus_eta"])
    pulls = _pulls(t, c)
    for index, pull in pulls.items():
        lists.add_(direction, _projected(t, _pulled_back(t, index, pull)), c["pull_move"])
    _move(t, c, direction, carried=t.memory)
    for index in pulls:
        lists.add_(t.splits[index].duals, gaps(t, index), c[f"dual_step{index}"])


def _recursive(t: Chunk, c: Columns) -> None:
    """The paper's: v = grad f(x) + (1 - alpha) T(v - grad f(x_previous))."""
    if t.earlier is None:
        torch._foreach_zero_(t.memory)
    else:
        earlier = _gradient(t.earlier, t.previous, c)
        (errors,) = on_manifolds(_carried_error, t.jobs, t.x, t.previous, t.memory, earlier)
        torch._foreach_copy_(t.memory, errors)
        lists.times_(t.memory, c["momentum"])
    pulled = [_pulled_back(t, index, pull) for index, pull in _pulls(t, c).items()]
    pull = [sum(parts[1:], parts[0]) for parts in zip(*pulled)] or lists.times(t.x, [0] * len(t.x))
    gradient = _gradient(t.gradient, t.x, c)
    memory, direction = on_manifolds(_renewed, t.jobs, t.x, t.memory, gradient, pull, results=2)
    torch._foreach_copy_(t.memory, memory)
    _move(t, c, lists.times(direction, c["minus_eta"]))


def _carried_error(geometry: Any, x: Tensor, previous: Tensor, v: Tensor, g: Tensor) -> Any:
    if geometry.transports_by_projection:
        return (geometry.gradient(previous, v - g),)
    return (geometry.transport(previous, x, v - geometry.gradient(previous, g)),)


def _renewed(geometry: Any, x: Tensor, error: Tensor, g: Tensor, pull: Tensor) -> Any:
    """v and the direction. Where it can, v is stored before a projection that also carries it."""
    if geometry.transports_by_projection:
        return (v := g + error), geometry.gradient(x, v + pull)
    return (v := geometry.gradient(x, g) + error), v + geometry.gradient(x, pull)


def _gradient(raw: Tensors, points: Tensors, c: Columns) -> Tensors:
    """With its sign and weight decay. It may be the user's own tensors, so nothing writes to it."""
    gradient = cast(raw, points)
    if lists.all_are(c["sign"], 1) and lists.all_are(c["weight_decay"], 0):
        return gradient
    gradient = lists.times(gradient, c["sign"])
    lists.add_(gradient, points, c["weight_decay"])
    return gradient


def _images(t: Chunk, index: int) -> Tensors:
    return [job.setup.terms[index].operator.apply(x) for job, x in zip(t.jobs, t.x)]


def _pulled_back(t: Chunk, index: int, pulls: Tensors) -> Tensors:
    return [
        job.setup.terms[index].operator.pull_back(x, pull)
        for job, x, pull in zip(t.jobs, t.x, pulls)
    ]


def _with_pulls(t: Chunk, force: Tensors, pulls: dict[int, Tensors]) -> Tensors:
    for index, pull in pulls.items():
        force = list(torch._foreach_add(force, _pulled_back(t, index, pull)))
    return force


def _pulls(t: Chunk, c: Columns) -> dict[int, Tensors]:
    """For each term with a multiplier, rho (u - y), where u = A x - lambda / rho, y = prox(u)."""
    pulls = {}
    for index, split in enumerate(t.splits):
        if split.duals is not None:
            u = lists.times(split.duals, c[f"minus_inverse{index}"])
            torch._foreach_add_(u, _images(t, index))
            pulls[index] = _cut_off(t, c, index, u)
            if split.auxiliaries is not None:
                torch._foreach_copy_(split.auxiliaries, lists.minus(u, pulls[index]))
            lists.times_(pulls[index], c[f"rho{index}"])
    return pulls


def _cut_off(t: Chunk, c: Columns, index: int, u: Tensors) -> Tensors:
    """u - prox(u)"""
    if (supports := t.splits[index].supports) is not None:
        return list(torch._foreach_addcmul(u, u, supports, -1))
    if f"threshold{index}" in c:
        clipped = list(torch._foreach_clamp_max(u, c[f"threshold{index}"]))
        torch._foreach_clamp_min_(clipped, c[f"minus_threshold{index}"])
        return clipped
    return lists.minus(u, proxes(t.jobs, index, u, c[f"prox_step{index}"]))


def _projected(t: Chunk, u: Tensors) -> Tensors:
    if t.is_plain():
        return u
    return on_manifolds(lambda geometry, x, u: (geometry.gradient(x, u),), t.jobs, t.x, u)[0]


def _hold_zeros(t: Chunk, tensors: Tensors) -> None:
    for split in t.splits:
        if split.duals is None and split.supports is not None:
            torch._foreach_mul_(tensors, split.supports)


def _move(t: Chunk, c: Columns, u: Tensors, carried: Tensors | None = None) -> None:
    """x = R_x(u), with decoupled decay. `carried` goes along, and u is used up."""
    if t.is_plain():
        lists.times_(t.x, c["undecayed"])
        torch._foreach_add_(t.x, u)
        _hold_zeros(t, t.x)
        return
    if t.is_generic() and not lists.all_are(c["minus_decay"], 0):
        lists.add_(u, _projected(t, t.x), c["minus_decay"])
    _hold_zeros(t, t.x)
    _hold_zeros(t, u)

    def retract(geometry: Any, x: Tensor, u: Tensor, *v: Tensor) -> tuple[Tensor, ...]:
        if v and t.jobs[0].setup.rule.estimator == HEAVY_BALL:
            return geometry.retract_with(x, u, *v, t.careful)
        moved = (geometry.retract if t.squares is None else geometry.retract_any)(x, u, t.careful)
        return (moved, geometry.carried(x, moved, *v)) if v else (moved,)

    moving = [t.x] if carried is None else [t.x, carried]
    moved = on_manifolds(retract, t.jobs, t.x, u, *moving[1:], results=len(moving))
    for old, new in zip(moving, moved):
        torch._foreach_copy_(old, new)
