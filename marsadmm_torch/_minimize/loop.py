"""Runs the solver until a point is certified, and the other ways in which that ends."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeGuard

from .._solver.ascent import Progress
from .._solver.guess import Preconditioner
from .._solver.lagrangian import Lagrangian, Point, Stop
from .._solver.rounds import Solver
from .._structure.residuals import KKTResiduals
from .certificate import Certificate, certified
from .evidence import Evidence
from .result import Result
from .resume import resume, state_of
from .structure import feasible, structured

# The solver aims this far under `tol`: closing the gaps moves x, and a small entry has small units.
_MARGIN = 3.0
_NOISE_MARGIN = 1.2  # the certificate measures the rows' units anew
_RESERVE = 2  # evaluations that are kept for the returned point
_FAR, _FLAT = 1e3, 0.01  # after such growth, the slope must be this share of that on the way
_RETRY = 1.25  # times the evaluations when the run came close, or when a certificate failed
_FRESH = 0.03  # if x has moved less, the scales need not be measured again for a certificate
_TIE = 10  # in units of the last place of the value
_TIGHTEST = 30.0  # a certificate that fails lowers a goal by at most this factor


class Run:
    """The solver's own residuals only say when to try for a certificate."""

    def __init__(
        self,
        problem: Lagrangian,
        first: Point,
        tol: float,
        preconditioners: Sequence[Preconditioner | None],
        start: Result | None,
    ) -> None:
        margin = _MARGIN if problem.rows.has_direct else _NOISE_MARGIN
        goal = max(tol / margin, problem.space.eps)
        self.solver = Solver(problem, first, goal, preconditioners=preconditioners)
        self._problem, self._tol = problem, tol
        self._goal = tol if problem.space.is_bounded else tol / _MARGIN  # for the stationarity
        problem.rows.ramp.start(problem.rows.parts(first.c))
        self._spent = resume(self.solver, start) if start else 0
        self._may_be_solved = bool(start and start.converged)
        self._first_x, self._first_value, self._retry_at = first.x, first.value, math.inf
        self._bar: Any = None
        self._history: list[dict[str, float]] = []
        self._best, self._best_value = self.solver.point, self._value(self.solver.point)

    def to_the_end(
        self,
        max_evaluations: float,
        max_seconds: float | None,
        callback: Callable[[Result], object] | None,
        bar: Any,
    ) -> Result:
        solver, problem, self._bar = self.solver, self._problem, bar
        problem.max_evaluations = max_evaluations - _RESERVE
        problem.max_seconds = math.inf if max_seconds is None else max_seconds
        evidence = Evidence(solver)
        try:
            if found := self._recertified(solver.begin()):
                return self._returned(found, "converged")
            for progress in solver.rounds():
                estimate = self._estimate(progress)
                self._keep_if_best(estimate.value)
                self._record(estimate)
                if callback:
                    problem.space.write(solver.point.x)
                    if callback(self._result(estimate, "running", "running")):
                        raise Stop("stopped", "the callback asked to stop")
                    problem.rows.reread()
                if found := self._attempt(progress):
                    return self._returned(found, "converged")
                evidence.check(progress)
        except Stop as stop:
            return self._given_up(stop)
        raise AssertionError("the rounds are endless")

    def _recertified(self, first: Progress) -> Certificate | None:
        """The certificate of a start that had converged, if it still holds.

        It takes that start's multipliers, since the point's pulls add rho times the gaps to them.
        """
        is_close = max(first.stationarity, first.gap) <= math.sqrt(self._tol)
        if not (self._may_be_solved and is_close and self._problem.rows.ramp.progress == 1):
            return None
        found = self._certificate(self.solver.point._replace(pull=self._problem.multiplier))
        return found if self._holds(found) else None

    def _attempt(self, progress: Progress) -> Certificate | None:
        """A certificate that meets `tol`. If one is tried and does not, the goals are lowered."""
        solver, ascent, problem, tol = self.solver, self.solver.ascent, self._problem, self._tol
        is_near = progress.stationarity <= self._goal and progress.gap <= ascent.goal
        # The goals may be more than is needed, and out of reach.
        is_close = max(progress.stationarity, progress.gap) <= _MARGIN * tol
        if is_close:
            self._retry_at = min(self._retry_at, _RETRY * problem.evaluations)
        is_late = is_close and (problem.evaluations > self._retry_at or not solver.descent.gain)
        # In a flat valley, small residuals do not show that the next step promises nothing.
        little = tol * (abs(solver.point.value) + tol * solver.scales.total_energy())
        is_settled = solver.descent.gain <= little and problem.rows.ramp.progress == 1
        if not (is_settled and (is_near or is_late)):
            return None
        if solver.moved() > _FRESH:
            solver.measure()
        found = self._certificate(solver.point)
        if self._holds(found):
            return found
        self._retry_at = _RETRY * problem.evaluations
        now, residuals = solver.progress(), found.residuals if found else [2 * tol] * 3
        eps = solver.space.eps
        if is_near and residuals[0] > tol:
            self._goal = self._lowered(min(self._goal, now.stationarity), residuals[0], eps)
        # Closing the gap of a term on x itself moves x, which shows in the stationarity.
        worst = max(residuals if problem.rows.has_direct else residuals[1:])
        if worst > tol and now.gap <= ascent.goal:
            # A row's unit in the solver may be far larger than in the certificate.
            ascent.goal = self._lowered(now.gap, worst, eps**2 if max(residuals[1:]) > tol else eps)
        return None

    def _lowered(self, goal: float, residual: float, least: float) -> float:
        return max(goal / min(2 * residual / self._tol, _TIGHTEST), least)

    def _certificate(self, point: Point) -> Certificate | None:
        """With as much structure as meets `tol`, or else as the domain allows."""
        solver, tol, has_maps = self.solver, self._tol, self._problem.rows.has_maps
        noise = 10 * max(solver.progress().gap, 100 * solver.space.eps)
        exact = structured(solver, point, tol)
        found = None if has_maps else certified(solver, exact, point.pull, tol)
        if self._holds(found):
            return found
        dusted = structured(solver, point, tol, min(tol, noise) if has_maps else tol)
        other = None if dusted.equal(exact) else certified(solver, dusted, point.pull, tol)
        if self._holds(other):
            return other
        found = certified(solver, exact, point.pull, tol) if has_maps else found
        return found or certified(solver, point.x, point.pull, tol)

    def _holds(self, found: Certificate | None) -> TypeGuard[Certificate]:
        """Where x has grown a lot, so has its rounding. Then the way there must have flattened."""
        point, first = self.solver.point, self._first_x
        if found is None or max(found.residuals) > self._tol:
            return False
        has_grown = point.x.abs().max() > _FAR * first.abs().max()
        slope = -point.gradient.dot(point.x - first)
        flat = _FLAT * abs(self._first_value - point.value) + self._tol * abs(point.value)
        return not (has_grown and slope > flat)

    def _given_up(self, stop: Stop) -> Result:
        solver, problem, found = self.solver, self._problem, None
        self._keep_if_best(self._value(solver.point))
        best = self._best
        if stop.status == "stalled":  # rounding may have kept the solver's own goals out of reach
            with suppress(Stop):
                solver.measure()
                for point in [solver.point] * (best is not solver.point) + [best]:
                    if self._holds(found := self._certificate(point)):
                        return self._returned(found, "converged")
        problem.max_evaluations = problem.max_seconds = math.inf
        if not found and stop.status != "noisy" and solver.has_begun:
            found = certified(solver, structured(solver, best, self._tol), best.pull, None)
            found = found or certified(solver, best.x, best.pull, None)
        if not solver.has_begun and problem.rows.has_constraints and stop.status != "noisy":
            best = feasible(solver, best) or best
        unknown = Certificate(best.x, self._value(best), KKTResiduals(*[math.inf] * 3), best.pull)
        return self._returned(found or unknown, stop.status, str(stop))

    def _value(self, point: Point) -> float:
        """Without the terms whose g has no value."""
        return point.loss + float(self._problem.rows.value(point.c))

    def _keep_if_best(self, value: float) -> None:
        """By an exact penalty function, for the present multipliers. A tie goes to the later."""
        point, rounding = self.solver.point, _TIE * self.solver.space.eps * abs(value)
        merit = value + self._miss_cost(point)
        if merit - rounding <= self._best_value + self._miss_cost(self._best):
            self._best, self._best_value = point, value

    def _miss_cost(self, point: Point) -> float:
        if not self._problem.rows.has_constraints:
            return 0.0
        misses = (self._problem.rows.projected(point.c) - point.c).abs()
        return misses.dot(2 * self.solver.point.pull.abs() + self._problem.rho * misses).item()

    def _estimate(self, progress: Progress) -> Certificate:
        """Each pull is a subgradient at y, which is the gap away from c."""
        point, rows = self.solver.point, self._problem.rows
        missed = (progress.gaps * rows.is_constraint).max().item() if rows.has_constraints else 0.0
        residuals = KKTResiduals(progress.stationarity, progress.gap, missed)
        return Certificate(point.x, self._value(point), residuals, point.pull)

    def _record(self, found: Certificate) -> None:
        evaluations, bar = self._problem.evaluations, self._bar
        row = {"evaluations": evaluations, "seconds": self._problem.seconds(), "value": found.value}
        self._history.append(row | found.residuals._asdict())
        if bar is not None:
            residual = f"{max(found.residuals):.0e}"
            bar.set_postfix(value=f"{found.value:.8g}", residual=residual, refresh=False)
            bar.update(evaluations - bar.n)

    def _result(self, found: Certificate, status: str, message: str) -> Result:
        problem = self._problem
        pairs = zip(problem.rows.parts(found.multipliers), problem.splits)
        return Result(
            status == "converged",
            message,
            found.value,
            found.residuals,
            problem.evaluations,
            [own.to(split.y.dtype, copy=True) for own, split in pairs],
            self._history,
            status,
            state_of(self.solver, found.x, self._spent + problem.evaluations),
        )

    def _returned(self, found: Certificate, status: str, message: str = "") -> Result:
        self._problem.space.write(found.x)
        self._record(found)
        message = message or f"converged: all residuals are at most {self._tol:g}"
        return self._result(found, status, message)
