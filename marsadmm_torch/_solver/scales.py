"""The problem's own units at a point, so that nothing depends on the user's."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._penalties.strength import subgradient_norm
from .._structure.split import Split
from .lagrangian import Lagrangian, Point, Stop

_SEED = 726_413  # with a usual one, the first probe would be the user's own first draw
_SOFTEST = 1e-2  # where all forces vanish, the force that so short a move would meet stands in
_NEGLIGIBLE = 1e-6  # of the energy


class Unrepeatable(Stop):
    """No residual means anything then."""


class Scales(NamedTuple):
    """The tensors have one number for each parameter, or a row of those for each term."""

    sizes: Tensor  # the norm of x
    forces: Tensor  # the norm of what must cancel for x to be stationary
    stiffness: Tensor  # the loss's typical curvature
    gains: Tensor  # the mean square of the columns of c'(x)
    energy: float  # the change in the objective if x moved by its size
    reaches: list[float]  # the change in each c(x) if it did so at random
    pulls: list[float]  # the norm of a typical multiplier


def scales_at(problem: Lagrangian, point: Point, sizes: Tensor) -> Scales:
    """From two evaluations. The first one also shows whether the functions are repeatable."""
    space, generator = problem.space, torch.Generator().manual_seed(_SEED)
    roots = torch.tensor(space.lengths, dtype=sizes.dtype, device="cpu").sqrt()
    loss, outputs = problem.forward(point.x)
    gradient = problem.backward([loss], [problem.seed_of(loss)], keep=True)
    found = [loss.item(), *(output.detach().clone() for output in outputs)]
    columns = sizes.new_zeros(len(outputs), len(sizes))
    for row, output in zip(columns, outputs):
        back = problem.backward([output], [_noise(output, generator)], keep=True)
        row.copy_(space.norms(back.nan_to_num(0.0, 0.0, 0.0)) / roots)
    reaches = [reach or 1.0 for reach in vector_norm(columns * sizes, dim=1).tolist()]
    nudge = _noise(point.x, generator) * space.spread(sizes / roots)
    stiffness = _stiffness(problem, point.x, gradient, nudge) / sizes

    forces = held = torch.maximum(space.norms(gradient), _SOFTEST * stiffness * sizes)
    pulls = []
    for split, image, row, reach in zip(problem.splits, point.images, columns, reaches):
        pulls.append(_typical_pull(split, image.y, reach, generator))
        gain = row * roots / math.sqrt(image.y.numel() or 1)
        forces = forces.maximum(pulls[-1] * gain)
        held = held.maximum(float(vector_norm(image.pull)) * gain)
    energy = float(vector_norm(forces * sizes)) or 1.0
    # A multiplier counts, but not beyond the objective: it may grow without bound.
    forces = forces.maximum(held).clamp(_NEGLIGIBLE * energy / sizes, energy / sizes)
    _check_repeats(problem, point, found, energy, reaches)
    return Scales(sizes, forces, stiffness, columns.square(), energy, reaches, pulls)


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    """With a mean square of 1. It is Gaussian, since sums of few signs are often exactly 0."""
    noise = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
    return (noise * (math.sqrt(like.numel()) / vector_norm(noise))).to(like.device)


def _stiffness(problem: Lagrangian, x: Tensor, gradient: Tensor, nudge: Tensor) -> Tensor:
    """The change in the loss's gradient for that move, as found from a far shorter one."""
    space, length = problem.space, problem.space.eps ** (1 / 3)
    while problem.loss and abs(length) > space.eps:
        try:
            loss, _ = problem.forward(space.retract(x, space.tangent(x, length * nudge)))
            change = space.norms(problem.backward([loss], [problem.seed_of(loss)]) - gradient)
            if loss.isfinite() and change.isfinite().all():
                return change / abs(length)
        except torch.linalg.LinAlgError:
            pass
        length /= -100  # the domain ends nearby
    return space.norms(torch.zeros_like(x))


def _typical_pull(split: Split, y: Tensor, reach: float, generator: torch.Generator) -> float:
    """The norm of a subgradient away from the kinks. A set has none."""
    if split.is_set:
        return 0.0
    probe = y + _noise(y, generator) * (reach / math.sqrt(y.numel() or 1))
    return subgradient_norm(split.prox, probe, reach, 1 / split.rho)


def _check_repeats(
    problem: Lagrangian, point: Point, found: list[Any], energy: float, reaches: list[float]
) -> None:
    """Sums on a GPU round otherwise from call to call, and no more than that is allowed."""
    rounding, (loss, *images) = 1e3 * problem.space.eps, found
    changed = ["the loss"] * (not abs(loss - point.loss) <= rounding * (abs(loss) + energy))
    for split, c, image, reach in zip(problem.splits, images, point.images, reaches):
        room = rounding * (reach + vector_norm(c) + vector_norm(image.y))
        changed += [split.name] * (not vector_norm(c - image.c) <= room)
    if changed:
        raise Unrepeatable(
            f"{changed[0]} differs from call to call at the same point. Use all of the data and "
            "no dropout, or train with MARSADMM"
        )
