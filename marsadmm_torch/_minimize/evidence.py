"""Evidence that a problem has no answer. Without it, a run that finds none has only stalled."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from .._solver.ascent import Progress
from .._solver.lagrangian import Lagrangian, Point, Stop
from .._solver.rounds import Solver
from .._solver.scales import root_mean_square
from .._structure.split import Split

_RUN_OFF, _FARTHEST = 1e9, 1e18  # times the largest entry at the start, or than 1
_ONWARD = (1e3, 1e6, 1e12, 1e24)  # times the way so far
_STARTS = (0.3, 1.0, 30.0)  # times the size of x: how far away each search begins
_SEARCH_EVALUATIONS = 150


class Evidence:
    """Raises `Stop` when it finds some."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._problem, self._start = solver, solver.problem, solver.point.x
        self._first_size = max(self._start.abs().max().item(), 1.0)
        self._infeasible_at, self._unbounded_at = 0, _RUN_OFF

    def check(self, progress: Progress) -> None:
        solver, problem, point = self._solver, self._problem, self._solver.point
        growth = 0.0 if solver.space.is_bounded else point.x.abs().max().item() / self._first_size
        if growth > self._unbounded_at:
            self._unbounded_at = 100 * growth
            if self._falls_for_ever(point):
                raise Stop(
                    "unbounded",
                    "the problem is unbounded: the objective falls as the parameters run off",
                )
            if growth > _FARTHEST:
                raise Stop("stalled", "the parameters run off, and there may be no minimum")
        least = max(solver.ascent.goal, 0.9 * solver.ascent.last.progress.gap)
        is_missed = problem.rows.has_constraints and progress.gap > least
        if is_missed and problem.evaluations >= self._infeasible_at and self._separates(point):
            misses = (problem.rows.projected(point.c) - point.c).abs()
            shares = misses * point.pull.abs()
            raise Stop(
                "infeasible",
                f"the problem is infeasible, as far as a search can tell: "
                f"{problem.name_of(shares)} is missed by {misses[shares.argmax()]:.2g}, however "
                "hard it is enforced",
            )

    def _falls_for_ever(self, point: Point) -> bool:
        """Whether the objective falls, and no more slowly, far along the ray that x has taken.

        The constraints must hold there, but for rounding.
        """
        problem, rows, space = self._problem, self._problem.rows, self._solver.space
        origin = self._nearest_feasible(point.x) if rows.has_constraints else point.x
        has_run = origin.abs() > math.sqrt(_RUN_OFF) * self._start.abs().clamp_min(1)
        way = (origin - self._start) * has_run
        room = space.eps**0.5 * self._solver.scales.reaches
        values = [point.loss + float(rows.value(point.c))]
        for times in _ONWARD:
            x = origin + times * way
            try:
                loss, outputs = problem.forward(x if space.is_flat else space.nearest(x))
            except (ValueError, torch.linalg.LinAlgError):
                return False
            c = problem.image(outputs)
            value = loss.item() + float(rows.value(c))
            if math.isnan(value) or not c.isfinite().all():  # an overflow
                return len(values) > 2
            least_fall = 0.9 * (values[-2] - values[-1]) if values[1:] else 0.0
            is_missed = ((rows.projected(c) - c).abs() > times * room).any()
            if is_missed or not value < values[-1] - least_fall:
                return False
            if value == -math.inf:
                break
            values.append(value)
        return all(split.has_value or split.is_constraint for split in problem.splits)

    def _separates(self, point: Point) -> bool:
        """Farkas's lemma: whether <m, c(x) - y> is positive for all x within a great distance.

        m is normal to the convex sets at y, so that is at most 0 wherever c(x) is in them. Its
        least value is sought from several starts, as c need not be linear.
        """
        solver, problem = self._solver, self._problem
        rows, space = problem.rows, solver.space
        normal = point.pull * (rows.is_constraint & rows.is_convex)
        margin, scales = normal.dot(point.c - point.y).item(), solver.scales
        radius = space.eps**-0.4
        # Until the multipliers dwarf the objective, its slope is in the way.
        if not margin > (1e3 if space.is_bounded else radius) * scales.total_energy():
            return False
        gap = root_mean_square(((point.c - point.y) / scales.reaches)[normal != 0])
        if not gap > space.eps**0.5:
            return False
        self._infeasible_at = 2 * problem.evaluations
        weights = (radius * space.size**0.5 * scales.sizes).reciprocal()

        def separation() -> Tensor:
            c = rows.joined([split.function() for split in problem.splits])
            distance = ((space.joined(space.params) - point.x) * weights).square().sum()
            return normal.dot(c - point.y) / margin + distance

        generator = torch.Generator().manual_seed(0)
        for distance in _STARTS:
            noise = torch.randn(space.size, generator=generator, device="cpu").to(point.x)
            try:
                x = space.retract(point.x, space.tangent(point.x, distance * noise * scales.sizes))
            except (ValueError, torch.linalg.LinAlgError):
                return False
            if not (end := self._searched(separation, [], x, lambda own: own.value <= 0.5)):
                return False
            if end.value <= 0.5:
                return False
        return True

    def _nearest_feasible(self, x: Tensor) -> Tensor:
        """A run that keeps growing never closes its gaps."""
        space, weights = self._solver.space, self._solver.scales.sizes.reciprocal()
        splits = [split for split in self._problem.splits if split.is_constraint]

        def distance() -> Tensor:
            return ((space.joined(space.params) - x) * weights).square().sum()

        end = self._searched(distance, splits, x, lambda own: own.c.equal(own.y))
        return end.x if end else x

    def _searched(
        self,
        loss: Callable[[], Tensor],
        splits: list[Split],
        x: Tensor,
        is_done: Callable[[Point], bool],
    ) -> Point | None:
        """Where a short run on another problem ends. None if there can be none."""
        problem, space = self._problem, self._solver.space
        if not problem.can_afford(_SEARCH_EVALUATIONS):
            return None
        search = Lagrangian(space, loss, splits, _SEARCH_EVALUATIONS)
        search.began, search.max_seconds = problem.began, problem.max_seconds
        solver = None
        with suppress(Stop, ValueError):
            if start := search.at(x):
                solver = Solver(search, start, 100 * space.eps)
                solver.begin()
                any(is_done(solver.point) for _ in solver.rounds())
        problem.evaluations += search.evaluations
        return solver.point if solver and problem.seconds() <= problem.max_seconds else None
