"""Steps on x: L-BFGS, on top of the best guess of the Hessian that the run has paid for."""

import math
from collections.abc import Callable, Sequence

from torch.linalg import vector_norm

from .guess import Guess, Preconditioner
from .lagrangian import Lagrangian, Point
from .memory import memory_for
from .newton import Model, cost_of_newton
from .scales import Scales
from .search import Line, line_search

_STEPS = 40  # the most in a round
_FOLLOWED = 3  # the guess follows the kinks at every so many steps
_LONGEST, _LONGEST_IF_BOUNDED, _OUTGROWN = 10.0, 0.5, 5.0  # times the size of x
_TRIAL = 100  # evaluations for which a preconditioner is tried, however small the problem
_BENT = 0.05  # a longer step changes a manifold's metric, and so what the pairs mean
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-12  # times the stiffness


class Descent:
    """A run turns to Newton steps once it has spent about what they would cost.

    Attributes:
        gain: Twice what the last direction promised, or 0 if no step was found along it.
        newton_at: The count of evaluations from which it takes Newton steps.
    """

    def __init__(
        self, problem: Lagrangian, start: Point, preconditioners: Sequence[Preconditioner | None]
    ) -> None:
        self._problem, self.point, self.gain = problem, start, math.inf
        self.memory, self.guess = memory_for(start.x), Guess(problem, preconditioners)
        self.model: Model | None = None
        self.newton_at = self._cost = cost_of_newton(problem) + _TRIAL * self.guess.has_given
        self._is_newton, self._is_slow, self._credit = False, True, 0
        self._damping = _FIRST_DAMPING

    def credit(self, evaluations: int) -> None:
        """Counts those that an earlier call has spent towards the dearer guesses."""
        self._credit, self.newton_at = evaluations, self.newton_at - evaluations
        self.guess.sketch_at -= evaluations

    def foresee(self, residual: float, goal: float) -> None:
        """Notes whether at its rate so far the run would take longer than Newton steps."""
        left = math.log(max(residual, goal) / goal)
        gone = max(-math.log(goal) - left, 1e-3)
        self._is_slow = (self._credit + self._problem.evaluations) * left / gone >= 2 * self._cost

    def return_to(self, point: Point) -> None:
        """It forgets what it has learnt beyond."""
        self.point = point
        self.memory.clear()
        if self.model:
            self.model.is_stale, self.model.made_at = True, -len(point.x)

    def turns_to_newton(self) -> bool:
        """True once, before the first round of Newton steps."""
        problem = self._problem
        if self._is_newton or problem.evaluations < self.newton_at or not self._is_slow:
            return False
        self._is_newton = problem.can_afford(2 * problem.space.size)
        return self._is_newton

    def measured(self, scales: Scales) -> None:
        """Takes new scales."""
        self._scales, self._weights = scales, (scales.sizes * len(scales.sizes) ** 0.5).reciprocal()
        self.guess.measured(scales, self.point)

    def run(self, is_enough: Callable[[Point, float, float, bool], bool]) -> bool:
        """One round. Returns False if its steps ran out.

        `is_enough` gets the point, the gain that is left, that at the start of the round, and
        whether the steps are Newton's.
        """
        problem, space, first = self._problem, self._problem.space, 0.0
        self._damping = min(self._damping, _FIRST_DAMPING)
        noise = space.eps**0.6 * (abs(self.point.value) + self._scales.total_energy())
        for count in range(_STEPS):
            self._renew(count)
            point, guess = self.point, self.model or self.guess
            direction, slope, length = self.memory.direction(point.gradient, guess, self._weights)
            first, self.gain = first or -slope, -slope
            if count and slope <= 0 and is_enough(point, -slope, first, bool(self.model)):
                return True
            direction, end = space.tangent(point.x, direction), None
            is_lost = length <= space.eps and (point.x + direction / 10).equal(point.x)
            if slope < 0 and length and not is_lost:
                longest = (_LONGEST_IF_BOUNDED if space.is_bounded else _LONGEST) / length
                trial = min(1.0, longest)
                if self.model:
                    trial = self.model.length(point, direction, slope, longest)
                end = line_search(problem, point, Line(direction, slope, trial, longest), noise)
            if end is None or end.x.equal(point.x):
                self.gain = 0.0
                if not self.memory.pairs:
                    if self.model and not count and self.model.x is not point.x:
                        self.model.is_stale = True
                    return True
                self.memory.clear()
                continue
            self._learn(end, length)
            if not space.is_bounded and vector_norm(end.x * self._weights).item() > _OUTGROWN:
                self.gain = math.inf
                return True
        return False

    def _renew(self, count: int) -> None:
        """Brings the guess up to date, as far as that is worth its cost."""
        problem, model, point = self._problem, self.model, self.point
        size, spent = len(point.x), problem.evaluations
        is_due = model.is_stale and spent >= model.made_at + size // 4 if model else self._is_newton
        if is_due and problem.can_afford(size):
            if not model:  # its solves would magnify the rounding of float32
                self.memory = memory_for(point.x, point.x.dtype)
            model = self.model = Model(problem, point, self._scales)
        if model:
            if damping := model.factor(point, self._damping, self._scales.stiffness()):
                self._damping = damping
                self.memory.clear()
        elif not count and self.guess.renew(point):
            self.memory.clear()
        elif problem.rows.has_direct and not count % _FOLLOWED:
            self.guess.follow(point)
        self.guess.x = point.x

    def _learn(self, end: Point, length: float) -> None:
        """From a step along a direction of that length."""
        start, model, memory, self.point = self.point, self.model, self.memory, end
        space = self._problem.space
        may_bend = space.has_metric and length > _BENT**2
        if model:
            model.check(start, end)
            taken = vector_norm((end.x - start.x) * self._weights).item() / length
            if taken > 0.5 and not (model.is_stale and memory.pairs):
                self._damping = max(self._damping / 4, _LEAST_DAMPING)
            elif taken < 0.1 and not memory.pairs:
                self._damping *= 2
        elif may_bend and space.bend(start.x, end.x - start.x) > _BENT:
            memory.clear()
        memory.learn(start, end, model or self.guess)
