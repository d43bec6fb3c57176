"""Gives a point its exact structure, and measures afresh how optimal that point is.

Each entry of the gradient is judged against the forces that must cancel in it, and each row
against what it would change by if every entry of x changed by its own size.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import manifold_of
from .._solver.lagrangian import Lagrangian, Point
from .._solver.probes import Probes
from .._solver.rounds import Solver
from .._solver.rows import Rows
from .._solver.scales import harmless_reaches, median, root_mean_square
from .._structure.joining import clamps_of, joined, pinned_by
from .._structure.residuals import KKTResiduals
from .._structure.split import Split
from .._tensors import dot

_NODES = 64  # of the quadrature for a g that has no value
_BENT = 3e-3  # of x: the force that such a move would meet counts as one that must cancel
_USUAL_FIRMNESS = 20.0  # of rho, in the unit that the scales give it
_ROUNDING = 16  # in units of the last place
# What an entry that vanishes, or whose forces do, is judged against: shares of the others'.
_OF_MEAN, _OF_MEDIAN = 1e-3, 0.1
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


def feasible(solver: Solver, point: Point) -> Point | None:
    """Of a run that has not begun: with the constraints on the parameters themselves met."""
    problem = solver.problem
    point = point._replace(y=problem.rows.projected(point.c))
    return problem.at(_joined(problem, point, None, solver.space.full(math.inf)))


def structured(solver: Solver, point: Point, tol: float, dust: float = 0.0) -> Tensor:
    """With the exact structure of each term on a parameter itself.

    Behind a function, a term's zeros are met only to its gap. So entries that are under `dust`
    times their size become 0 too.
    """
    problem, scales = solver.problem, solver.scales
    if problem.rows.ramp.progress < 1:
        point = point._replace(y=problem.rows.projected(point.y))
    # To get back onto its manifold, x may move by what costs a hundredth of `tol` in stationarity.
    leeways = tol * scales.forces / (scales.curvature + scales.forces / scales.sizes) / 100
    return _joined(problem, point, point.x.abs() < dust * scales.sizes if dust else None, leeways)


def _joined(problem: Lagrangian, point: Point, is_dust: Tensor | None, leeways: Tensor) -> Tensor:
    space, direct = problem.space, defaultdict(list)
    for split, y in zip(problem.splits, problem.rows.parts(point.y)):
        if split.is_direct:
            direct[id(split.param)].append(replace(split, y=y.to(split.y.dtype)))
    kept = None if is_dust is None else space.parts((~is_dust).to(space.dtype))
    parts, rooms = space.parts(point.x), space.cut(leeways)
    for index, (param, geometry) in enumerate(zip(space.params, space.geometries)):
        own, x = direct[id(param)], parts[index].to(param.dtype)
        if len(own) == 1 and geometry.is_plain:  # the pull is a subgradient at y, and not at x
            x = own[0].y
        zeros = None if kept is None or geometry.is_generic else kept[index] == 0
        if own or (zeros is not None and zeros.any()):
            leeway = math.inf if geometry.is_plain else float(rooms[index].max())
            found = joined(
                manifold_of(param), geometry, x, pinned_by(own, x, zeros), clamps_of(own), leeway
            )
            parts[index] = found.point
    return space.joined(parts)


def certified(
    solver: Solver, x: Tensor, multipliers: Tensor, tol: float | None
) -> Certificate | None:
    """Of x, with the multipliers of a point beside it. None if x is outside the domain.

    With no `tol`, it is an estimate in the solver's own units, for one evaluation.
    """
    problem, rows, scales = solver.problem, solver.problem.rows, solver.scales
    try:
        if tol:
            found = _measured(solver, x, multipliers, tol)
        else:
            found = _estimated(solver, x, multipliers)
    except torch.linalg.LinAlgError:
        return None
    # A step of this length moves c as far in its own units as m is off in its.
    reaches = rows.tied(found.reaches.where(found.reaches > 0, scales.reaches))
    step = torch.minimum(scales.rho.reciprocal(), reaches / rows.tied(multipliers.abs()))
    step = torch.where(rows.is_convex, step, step.minimum(problem.rho.reciprocal()))
    c, missed = found.c, _worst((rows.projected(found.c) - found.c).abs(), found.reaches)
    value = found.loss + sum(map(value_of, problem.splits, rows.parts(c), rows.cut(problem.rho)))
    feasibility = max(missed, solver.space.distance(x))

    def judged(m: Tensor) -> Certificate:
        gradient = found.gradient + rows.onto_entries(m - multipliers)
        moves = (rows.prox(c + step * m, rows.steps(step)) - c).abs()
        moves = (moves - _ROUNDING * solver.space.eps * (step * m).abs()).clamp_min(0)
        errors = _worst(gradient.abs(), found.forces), _worst(moves, found.reaches)
        return Certificate(x, value, KKTResiduals(*errors, feasibility), m)

    best = judged(_absorbing(rows, found, multipliers, step) if rows.has_direct else multipliers)
    if rows.has_direct and max(best.residuals) > (tol or math.inf):
        # Under a curved penalty, what was absorbed shows again as a move, in finer units.
        best = min(best, judged(multipliers), key=lambda own: max(own.residuals))
    return best if math.isfinite(value) and not math.isnan(sum(best.residuals)) else None


def _absorbing(rows: Rows, found: _Measures, multipliers: Tensor, step: Tensor) -> Tensor:
    """Where an entry of x is in one row alone, its multiplier takes up what it can of the gradient."""
    is_alone = rows.is_direct & (rows.onto_entries(rows.full(1.0))[rows.places] == 1)
    u = found.c + step * (multipliers - found.gradient[rows.places])
    return multipliers.where(~is_alone, (u - rows.prox(u, rows.steps(step))) / step)


def _estimated(solver: Solver, x: Tensor, multipliers: Tensor) -> _Measures:
    problem, scales = solver.problem, solver.scales
    loss, outputs = problem.forward(x)
    c, force = problem.image(outputs), problem.backward(loss, outputs, multipliers)
    return _Measures(loss.item(), c, solver.space.covector(x, force), scales.forces, scales.reaches)


def _measured(solver: Solver, x: Tensor, multipliers: Tensor, tol: float) -> _Measures:
    space, scales, gauge = solver.space, solver.scales, solver.gauge
    lengths, rounding = scales.lengths, _ROUNDING * space.eps / tol
    least = _OF_MEAN * gauge.largest.minimum(lengths * root_mean_square(x / lengths))
    sizes = torch.where(gauge.is_free, x.abs().maximum(least), scales.sizes)
    noise = _ROUNDING / tol * _prox_noise(solver)
    sizes = sizes.maximum(solver.problem.rows.onto_entries(noise))
    probes = Probes(solver.problem, x, sizes, min(max(tol, 100 * space.eps), 1e-4))
    force = probes.gradient + probes.force(multipliers)
    gradient, is_set = space.covector(x, force), solver.problem.rows.is_set
    own = probes.gradient.abs() + max(_BENT, rounding) * probes.bending
    own += probes.typical_force(multipliers * ~is_set)
    forces = own + probes.typical_force(multipliers * is_set) + (force - gradient).abs()
    energies = own * lengths if own.any() else torch.full_like(x, scales.energy)
    lowest = max(_OF_MEAN * root_mean_square(energies), _OF_MEDIAN * median(energies))
    # The entries of a unit vector have no units of their own.
    floor = space.full(lowest).masked_fill(~gauge.is_free, root_mean_square(energies))
    forces = forces.clamp(floor / lengths, _MOST * energies.max() / lengths)
    if noise.any():  # rho turns it into a force
        forces = forces.maximum(probes.typical_force(noise * _USUAL_FIRMNESS * scales.rho))
    reaches = probes.reaches(harmless_reaches(scales, multipliers)) + rounding * probes.c.abs()
    return _Measures(probes.loss, probes.c, gradient, forces, reaches.maximum(noise))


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
