"""Gives a point the exact zeros and bounds that its terms have found."""

import math
from collections import defaultdict
from dataclasses import replace

from torch import Tensor

from .._geometry import manifold_of
from .._solver.lagrangian import Lagrangian, Point
from .._solver.rounds import Solver
from .._structure.joining import clamps_of, joined, pinned_by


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
