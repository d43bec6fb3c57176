"""Measures afresh how optimal a point is.

Each entry of the gradient is judged against the forces that must cancel in it, and each row
against what it would change by if every entry of x changed by its own size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._solver.probes import Probes
from .._solver.rounds import Solver
from .._solver.scales import harmless_reaches, median, root_mean_square
from .._structure.residuals import KKTResiduals
from .._structure.split import Split
from .._tensors import dot

_NODES = 64  # of the quadrature for a g that has no value
_BENT = 3e-3  # of x: the force that such a move would meet counts as one that must cancel
_USUAL_FIRMNESS = 20.0  # of rho, in the unit that the scales give it
_ROUNDING = 16  # in units of the last place
# What an entry that vanishes, or whose forces do, is judged against: shares of the others'.
_OF_MEAN, _OF_MEDIAN = 1e-3, 0.1
# Shares of a row's reach: the least that it is cut to, and a miss that is the data's own rounding.
_FINEST, _NOTHING = 1e-8, 3e-10
_STEADY = 10.0  # a slope of f that is so many times its change over x's size does not vanish
_MOST = 100.0  # times the objective's own forces. Multipliers may grow without bound


class Certificate(NamedTuple):
    x: Tensor
    value: float
    residuals: KKTResiduals
    multipliers: Tensor


class _Measures(NamedTuple):
    loss: float
    c: Tensor
    gradient: Tensor  # of the Lagrangian
    forces: Tensor  # the units of its entries
    reaches: Tensor  # and those of the rows


def certified(
    solver: Solver, x: Tensor, multipliers: Tensor, tol: float | None
) -> Certificate | None:
    """Of x, with the multipliers of a point beside it. None if x is outside the domain.

    With no `tol`, it is an estimate in the solver's own units, for one evaluation.
    """
    problem, rows = solver.problem, solver.problem.rows
    try:
        if tol:
            noise = _ROUNDING / tol * _prox_noise(solver)
            found = _measured(solver, x, multipliers, noise, tol)
        else:
            found = _estimated(solver, x, multipliers)
    except torch.linalg.LinAlgError:
        return None
    parts = rows.parts(found.c)
    value = found.loss + sum(map(value_of, problem.splits, parts, rows.cut(problem.rho)))
    misses, distance = (rows.projected(found.c) - found.c).abs(), solver.space.distance(x)

    def judged(m: Tensor, reaches: Tensor = found.reaches) -> Certificate:
        gradient = found.gradient + rows.onto_entries(m - multipliers)
        moves = _moves(solver, found.c, m, _step(solver, reaches, multipliers))
        residuals = KKTResiduals(
            _worst(gradient.abs(), found.forces),
            _worst(moves, reaches),
            max(_worst(misses, reaches), distance),
        )
        return Certificate(x, value, residuals, m)

    best = judged(_absorbing(solver, found, multipliers) if rows.has_direct else multipliers)
    if rows.has_direct and max(best.residuals) > (tol or math.inf):
        # Under a curved penalty, what was absorbed shows again as a move, in finer units.
        best = min(best, judged(multipliers), key=lambda own: max(own.residuals))
    if tol and max(best.residuals) <= tol and rows.has_maps:
        best = judged(best.multipliers, _finer_reaches(solver, best, found.reaches, noise, tol))
    return best if math.isfinite(value) and not math.isnan(sum(best.residuals)) else None


def _step(solver: Solver, reaches: Tensor, multipliers: Tensor) -> Tensor:
    """A proximal step of this length moves c as far in its own units as m is off in its."""
    problem, rows, scales = solver.problem, solver.problem.rows, solver.scales
    reaches = rows.tied(reaches.where(reaches > 0, scales.reaches))
    step = torch.minimum(scales.rho.reciprocal(), reaches / rows.tied(multipliers.abs()))
    return torch.where(rows.is_convex, step, step.minimum(problem.rho.reciprocal()))


def _moves(solver: Solver, c: Tensor, multipliers: Tensor, step: Tensor) -> Tensor:
    """How far a proximal step takes each row. It is 0 if the multipliers are a subgradient at c."""
    rows, push = solver.problem.rows, step * multipliers
    moves = (rows.prox(c + push, rows.steps(step)) - c).abs()
    return (moves - _ROUNDING * solver.space.eps * push.abs()).clamp_min(0)


def _absorbing(solver: Solver, found: _Measures, multipliers: Tensor) -> Tensor:
    """The multiplier of an entry that is in one row alone takes up what it can of the gradient."""
    rows, step = solver.problem.rows, _step(solver, found.reaches, multipliers)
    is_alone = rows.is_direct & (rows.onto_entries(rows.full(1.0))[rows.places] == 1)
    u = found.c + step * (multipliers - found.gradient[rows.places])
    return multipliers.where(~is_alone, (u - rows.prox(u, rows.steps(step))) / step)


def _estimated(solver: Solver, x: Tensor, multipliers: Tensor) -> _Measures:
    problem, scales = solver.problem, solver.scales
    loss, outputs = problem.forward(x)
    c, force = problem.image(outputs), problem.backward(loss, outputs, multipliers)
    return _Measures(loss.item(), c, solver.space.covector(x, force), scales.forces, scales.reaches)


def _measured(
    solver: Solver, x: Tensor, multipliers: Tensor, noise: Tensor, tol: float
) -> _Measures:
    space, scales, gauge = solver.space, solver.scales, solver.gauge
    lengths, rounding = scales.lengths, _ROUNDING * space.eps / tol
    probes = _probes(solver, x, x.abs().maximum(_least_sizes(solver, x)), noise, tol)
    force = probes.gradient + probes.force(multipliers)
    gradient, is_set = space.covector(x, force), solver.problem.rows.is_set
    own = probes.gradient.abs() + max(_BENT, rounding) * probes.bending
    own += probes.typical_force(multipliers * ~is_set)
    forces = own + probes.typical_force(multipliers * is_set) + (force - gradient).abs()
    energies = own * lengths if own.any() else torch.full_like(x, scales.energy)
    lowest = max(_OF_MEAN * root_mean_square(energies), _OF_MEDIAN * median(energies))
    # The entries of a unit vector have no units of their own.
    floor = space.full(lowest).masked_fill(~gauge.is_free, root_mean_square(energies))
    floor, slopes = floor / lengths, probes.gradient.abs()
    # However weak it is beside the others, a steady slope must cancel to half of the digits.
    is_steady = gauge.is_free & (slopes > _STEADY * probes.bending)
    floor = floor.where(~is_steady, floor.minimum(slopes / math.sqrt(tol)))
    forces = forces.clamp(floor, _MOST * energies.max() / lengths)
    if noise.any():  # rho turns it into a force
        forces = forces.maximum(probes.typical_force(noise * _USUAL_FIRMNESS * scales.rho))
    reaches = _reaches(solver, probes, multipliers, noise, tol)
    return _Measures(probes.loss, probes.c, gradient, forces, reaches)


def _least_sizes(solver: Solver, x: Tensor) -> Tensor:
    """An entry that tends to 0 has no size to be judged by, so it counts as this large."""
    lengths = solver.scales.lengths
    return _OF_MEAN * solver.gauge.largest.minimum(lengths * root_mean_square(x / lengths))


def _probes(solver: Solver, x: Tensor, sizes: Tensor, noise: Tensor, tol: float) -> Probes:
    """`sizes` are those of the entries whose size no manifold fixes."""
    sizes = sizes.where(solver.gauge.is_free, solver.scales.sizes)
    sizes = sizes.maximum(solver.problem.rows.onto_entries(noise))
    return Probes(solver.problem, x, sizes, min(max(tol, 100 * solver.space.eps), 1e-4))


def _reaches(
    solver: Solver, probes: Probes, multipliers: Tensor, noise: Tensor, tol: float
) -> Tensor:
    rounding = _ROUNDING * solver.space.eps / tol * probes.c.abs()
    return (probes.reaches(harmless_reaches(solver.scales, multipliers)) + rounding).maximum(noise)


def _finer_reaches(
    solver: Solver, found: Certificate, reaches: Tensor, noise: Tensor, tol: float
) -> Tensor:
    """A small entry need not tend to 0, and then it must not count as larger than it is.

    So a row keeps its reach only if it would hold exactly with the small entries at 0.
    """
    x, multipliers, rows = found.x, found.multipliers, solver.problem.rows
    is_small = solver.gauge.is_free & (x.abs() < _least_sizes(solver, x))
    if not is_small.any():
        return reaches
    probes = _probes(solver, x, x.abs(), noise, tol)
    finer = _reaches(solver, probes, multipliers, noise, tol).clamp(_FINEST * reaches, reaches)
    holds = rows.is_direct
    if (c := solver.problem.image_after(x, -x * is_small)) is not None:
        moves = _moves(solver, c, multipliers, _step(solver, finer, multipliers))
        holds = holds | (moves <= _NOTHING * reaches)
    return reaches.where(holds, finer)


def _prox_noise(solver: Solver) -> Tensor:
    """A prox that mixes its rows, as by an SVD, rounds the small ones as coarsely as the large.

    This is their typical error. It is 0 where each row has only the rounding of its own size.
    """
    problem, point, eps = solver.problem, solver.point, solver.space.eps
    rows, u = problem.rows, point.c + problem.offset
    if rows.is_entrywise.all():
        return rows.full(0.0)
    change = (rows.prox(u * (1 + 2 * eps), problem.steps) - point.y).abs()
    is_mixed = rows.tied((change > _ROUNDING * eps * u.abs()).to(u.dtype)) > 0
    most = _ROUNDING * eps * rows.tied(point.c.abs())  # more than that is a jump, and not rounding
    return rows.tied(change).minimum(most) * (is_mixed & ~rows.is_entrywise)


def _worst(errors: Tensor, units: Tensor) -> float:
    return torch.where(errors == 0, 0.0, errors / units).max().item() if len(errors) else 0.0


def value_of(split: Split, c: Tensor, rho: Tensor) -> float:
    """weight * g at the nearest point of its domain. With only a prox, g is integrated from 0."""
    if split.is_set:
        return 0.0
    end = split.prox(c, 0.0) if split.is_constraint else c
    if callable(split.penalty):
        found = split.weight * float(split.penalty(end))
        return found if math.isfinite(found) or not split.is_constraint else 0.0  # by rounding
    start, total = split.prox(torch.zeros_like(c), 0.0), 0.0
    step = torch.finfo(c.dtype).eps ** 0.4 / float(rho.mean())
    for node in range(_NODES):
        u = split.prox(start + (node + 0.5) / _NODES * (end - start), 0.0)
        total += dot(u - split.prox(u, step), end - start) / (step * _NODES)
    return total
