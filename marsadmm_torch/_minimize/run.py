"""The function itself: its loop, and the ways in which that ends."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._runtime.precision import exact_maths
from .._solver.lagrangian import Lagrangian, Point, Stop
from .._solver.rounds import Progress, Solver
from .._solver.scales import Unrepeatable
from .._solver.space import Space
from .._structure.residuals import KKTResiduals
from .certificate import Certificate, certified, structured
from .result import Result
from .statement import Loss, check_loss, groups_of, splits_of, variables_of

_GAP_MARGIN = 10  # closing the gaps moves x, which costs stationarity
_RESERVE = 5  # evaluations that are kept for the returned point


def minimize(
    loss: Loss | None,
    params: Any,
    penalty: Any = None,
    operator: Any = None,
    *,
    terms: Iterable[tuple[Any, Callable[[], Tensor]]] = (),
    tol: float | None = None,
    max_evaluations: int = 100_000,
    max_seconds: float | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimises f(x) + g1(c1(x)) + g2(c2(x)) + ... over parameters on their manifolds.

    The parameters are changed in place. The answer is a stationary point, which for a problem that
    is not convex depends on the start.

    Args:
        loss: f. It takes no argument and returns a scalar, with no `backward`. None for f = 0.
        params: A tensor, tensors, or groups with their own penalty, operator and penalty_weight.
        penalty, operator: As for `MARSADMM`: they apply to each parameter.
        terms: Pairs of a penalty and a function of no arguments, of any of the parameters.
        tol: For the relative residuals. Left out, it is 1e-8 in float64 and 1e-4 in float32.
        max_evaluations: The most calls of the loss and the terms.
        max_seconds: The most time, but for giving the last point its structure.
        callback: Gets the `Result` so far after each step on the multipliers, with the parameters
            at that point. If it returns True, the run stops.
        progress: Show a bar.

    Example:
        >>> result = minimize(lambda: model(batch).square().mean(), model.weight, L1(0.01))
        >>> print(result)
    """
    _check_options(tol, max_evaluations, max_seconds, callback)
    groups = groups_of(params, penalty, operator)
    space = Space(variables_of(groups))
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(exact_maths())
        stack.enter_context(torch.enable_grad())
        given = space.read()
        try:
            space.write(x := space.nearest(given))
            check_loss(loss)
            splits = list(splits_of(groups, terms, space.params))
            if loss is None and not splits:
                raise ValueError("there is nothing to minimise: give a loss, a penalty or terms")
            problem = Lagrangian(space, loss, splits, math.inf)
            problem.evaluations = 1
            if (start := problem.at(x)) is None or not start.gradient.isfinite().all():
                raise ValueError("the objective or its gradient is not finite at the start")
        except BaseException:
            space.write(given)
            raise
        problem.max_evaluations = max_evaluations - _RESERVE
        problem.max_seconds = math.inf if max_seconds is None else max_seconds
        bar = stack.enter_context(tqdm(desc="minimize", unit=" evaluations")) if progress else None
        tol = tol or (1e-8 if space.eps < 1e-10 else 1e-4)
        run = _Run(Solver(problem, start, max(tol / 100, space.eps)), tol, bar)
        try:
            return run.to_the_end(callback)
        except BaseException:
            space.write(run.solver.point.x)
            raise


def _check_options(tol: Any, max_evaluations: Any, max_seconds: Any, callback: Any) -> None:
    if not (tol is None or (isinstance(tol, Real) and 0 < float(tol) < math.inf)):
        raise ValueError(f"tol must be a positive number, got {tol!r}")
    if not (isinstance(max_evaluations, Real) and float(max_evaluations) >= 1):
        raise ValueError(f"max_evaluations must be at least 1, got {max_evaluations!r}")
    if not (max_seconds is None or (isinstance(max_seconds, Real) and float(max_seconds) >= 0)):
        raise ValueError(f"max_seconds must be a non-negative number, got {max_seconds!r}")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, got {callback!r}")


class _Run:
    def __init__(self, solver: Solver, tol: float, bar: Any) -> None:
        self.solver, self.problem, self.tol, self.bar = solver, solver.problem, tol, bar
        self.history: list[dict[str, float]] = []
        self.best = solver.point

    def to_the_end(self, callback: Callable[[Result], object] | None) -> Result:
        solver, goal = self.solver, self.tol
        try:
            for progress in solver.rounds():
                self.best = min(solver.point, self.best, key=self._merit)
                so_far = self._result(self._estimate(progress), "running")
                if max(progress.stationarity, _GAP_MARGIN * progress.gap()) <= goal:
                    found = self._certificate(solver.point, self.tol)
                    if found and max(found.residuals) <= self.tol:
                        return self._returned(found)
                    goal /= 5  # its exact structure has cost too much
                    solver.goal = max(min(solver.goal, progress.gap() / 100), solver.space.eps)
                if callback:
                    self.problem.space.write(solver.point.x)
                    if callback(so_far):
                        raise Stop("the callback asked to stop")
        except Stop as stop:
            return self._given_up(stop)
        raise AssertionError("the rounds are endless")

    def _given_up(self, stop: Stop) -> Result:
        self.problem.max_evaluations = self.problem.max_seconds = math.inf
        best, found = min(self.solver.point, self.best, key=self._merit), None
        try:
            found = None if isinstance(stop, Unrepeatable) else self._certificate(best, math.inf)
        except Unrepeatable as cause:
            stop = cause
        unknown, pulls = KKTResiduals(*[math.inf] * 3), [own.pull for own in best.images]
        return self._returned(found or Certificate(best.x, self._value(best), unknown, pulls), stop)

    def _certificate(self, point: Point, error: float) -> Certificate | None:
        """With as much structure as meets `tol`, or else as the domain allows.

        That may cost about `error` in stationarity.
        """
        problem, scales = self.problem, self.solver.scales_at(point)
        leeways = error * scales.forces / (scales.stiffness + scales.forces / scales.sizes) / 10
        dusted = structured(problem, point, self.tol, leeways)
        found = certified(problem, dusted, point, scales)
        if not (found and max(found.residuals) <= self.tol) and not all(
            s.is_direct for s in problem.splits
        ):
            exact = structured(problem, point, 0.0, leeways)
            found = found if exact.equal(dusted) else certified(problem, exact, point, scales)
        return found or certified(problem, point.x, point, scales)

    def _value(self, point: Point) -> float:
        """Without the terms whose g has no value."""
        terms = zip(self.problem.splits, point.images)
        return point.loss + sum(split.value(image.c) for split, image in terms)

    def _merit(self, point: Point) -> float:
        """An exact penalty function, for the present multipliers."""
        return self._value(point) + sum(
            (2 * float(now.pull.norm()) + split.rho * miss) * miss
            for split, now, image in zip(
                self.problem.splits, self.solver.point.images, point.images
            )
            if split.is_constraint and (miss := float((split.prox(image.c, 0.0) - image.c).norm()))
        )

    def _estimate(self, progress: Progress) -> Certificate:
        point, gap = self.solver.point, progress.gap()
        residuals = KKTResiduals(progress.stationarity, 0.0, gap)  # a pull is a subgradient at y
        return Certificate(
            point.x, self._value(point), residuals, [own.pull for own in point.images]
        )

    def _result(self, found: Certificate, message: str, converged: bool = False) -> Result:
        evaluations, value, residuals = self.problem.evaluations, found.value, found.residuals
        row = {"evaluations": evaluations, "seconds": self.problem.seconds(), "value": value}
        self.history.append(row | residuals._asdict())
        if self.bar is not None:
            self.bar.set_postfix(
                value=f"{value:.8g}", residual=f"{max(residuals):.0e}", refresh=False
            )
            self.bar.update(evaluations - self.bar.n)
        return Result(
            converged, message, value, residuals, evaluations, found.multipliers, self.history
        )

    def _returned(self, found: Certificate, cause: Stop | None = None) -> Result:
        self.problem.space.write(found.x)
        converged = max(found.residuals) <= self.tol
        message = f"converged: all residuals are at most {self.tol:g}" if converged else str(cause)
        return self._result(found, message, converged)
