"""The method of multipliers: a few steps on x, then a step on the multipliers and on each rho."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from .ascent import FIRMEST, Ascent, Progress, Round
from .descent import Descent
from .guess import Preconditioner
from .lagrangian import Lagrangian, Point, Stop
from .scales import Gauge, Scales, root_mean_square

_JUMP, _NEWTON_JUMP = 4.0, 40.0  # the most by which rho grows at once: more would wind m up
_PLUNGE = 1e3  # times the energy: a round that falls further has found a pole outside its sets
_MOVED, _FIRMER, _OLDER, _YOUNG = 0.4, 8.0, 4, 200  # so much, and the scales are measured anew
_STUCK = 2  # rounds that change nothing
_IDLE = 500  # evaluations, beyond as many again as the run has had


class Solver:
    """`begin` comes first, and then the rounds. `firmness` is the first of every rho, if given."""

    def __init__(
        self,
        problem: Lagrangian,
        start: Point,
        goal: float,
        firmness: float | None = None,
        preconditioners: Sequence[Preconditioner | None] | None = None,
    ) -> None:
        self.problem, self.space = problem, problem.space
        self.descent = Descent(problem, start, preconditioners or [None] * len(self.space.params))
        is_newton = not self.descent.newton_at and self.space.is_flat
        self.ascent = Ascent(problem, goal, firmness, is_newton)
        self.gauge = Gauge(problem, start.x)
        self.has_begun = False
        self.scales: Scales

    @property
    def point(self) -> Point:
        return self.descent.point

    def begin(self) -> Progress:
        self.measure()
        self.has_begun = True
        self._set(self.problem.multiplier, math.inf)
        self.ascent.last = Round(self.point, self.progress(), True, True)
        return self.ascent.last.progress

    def rounds(self) -> Iterator[Progress]:
        """Endless, unless it raises `Stop`."""
        problem, descent, ascent = self.problem, self.descent, self.ascent
        least, gained_at, work = math.inf, problem.evaluations, problem.evaluations
        least_gap, stuck = math.inf, 0
        while True:
            if descent.turns_to_newton():
                ascent.turn_to_newton()
                self._set(problem.multiplier, math.inf)
            start, spent = self.point, problem.evaluations
            is_finished = descent.run(ascent.is_due)
            if self._ran_off(start):
                descent.return_to(start)
                self._set(problem.multiplier, _JUMP)
                continue
            if not self.space.is_bounded:
                self.gauge.largest = self.gauge.largest.maximum(self.point.x.abs())
            if self._is_stale() or (self.point is start and self.moved()):
                self.measure()
            now = self.progress()
            worst = max(now.stationarity, now.gap)
            descent.foresee(worst, ascent.goal)
            yield now
            work += max(problem.evaluations - spent, 5)  # a round that finds no step counts too
            if (self._fell(start, self.point) and not ascent.cycles()) or worst < least / 2:
                least, gained_at = min(least, worst), work
            if ascent.goal < now.gap < least_gap / 2:  # rounding may hold the stationarity up
                least_gap, gained_at = now.gap, work
            is_still = self._distance(start.x) <= self.space.eps
            is_stuck = is_still and now.gap <= ascent.goal and not ascent.relax()
            stuck = stuck + 1 if is_stuck else 0
            is_missed = now.gap > max(now.stationarity, ascent.goal)
            can_firm = is_missed and ascent.firmness.max() < FIRMEST
            if stuck > _STUCK or work > 2 * gained_at + _IDLE * (10 if can_firm else 1):
                raise Stop("stalled", self._why_stalled(now))
            if problem.rows.ramp.advance():
                self._set(self.point.pull, _JUMP)
                least, ascent.last = math.inf, Round(self.point, now, True, True)
            elif problem.splits:
                has_fallen = self._fell(ascent.last.point, self.point)
                is_newton = descent.model is not None
                is_led = is_newton or descent.guess.is_led_by_rho()
                ended = Round(self.point, now, is_finished, has_fallen, is_led)
                self._set(ascent.step(ended, is_newton), _NEWTON_JUMP if is_newton else _JUMP)

    def measure(self) -> None:
        self.scales = self.gauge.measure(self.point, self.ascent.firmness)
        self._measured = (self.point.x, self.ascent.firmness, self.problem.evaluations)
        self.descent.measured(self.scales)

    def moved(self) -> float:
        """How far x has gone since `measure`, over its size."""
        return self._distance(self._measured[0])

    def progress(self) -> Progress:
        scales, point = self.scales, self.point
        stationarity = (point.gradient / scales.forces).abs().max().item()
        gaps = (point.c - point.y).abs() / scales.reaches
        gap = gaps.max().item() if len(gaps) else 0.0
        return Progress(stationarity, gaps, gap, root_mean_square(gaps))

    def _distance(self, x: Tensor) -> float:
        return root_mean_square((self.point.x - x) / self.scales.sizes)

    def _why_stalled(self, now: Progress) -> str:
        misses = now.gaps * self.problem.rows.is_constraint
        if len(misses) and misses.max() > math.sqrt(self.ascent.goal):
            return (
                f"no step brings {self.problem.name_of(misses)} nearer to being met. It may be "
                "infeasible, or another start may meet it"
            )
        return (
            "no step lowers the objective any more. Either rounding is in the way, or the loss is "
            "not smooth here: a kink belongs in a term"
        )

    def _is_stale(self) -> bool:
        rows, (_, firmness, evaluations) = self.problem.rows, self._measured
        if rows.has_maps and not self.descent.model:  # their rho is in the guess of the Hessian
            changes = (self.ascent.firmness / firmness).log().abs() * ~rows.is_direct
            if max(3 * root_mean_square(changes), changes.max().item()) > math.log(_FIRMER):
                return True
        return self.problem.evaluations > max(_OLDER * evaluations, _YOUNG) or self.moved() > _MOVED

    def _fell(self, start: Point, end: Point) -> bool:
        """By more than rounding."""
        rounding = 100 * self.space.eps * (abs(end.value) + self.scales.total_energy())
        return self.problem.rise(start, end) < -rounding

    def _ran_off(self, start: Point) -> bool:
        """Whether a rho was too low to hold x near its set. If so, it is raised."""
        rows, ascent, before = self.problem.rows, self.ascent, self.ascent.last.progress
        if not rows.has_constraints or (self.point.loss >= start.loss and rows.is_set.all()):
            return False
        gaps = (self.point.c - self.point.y).abs() / self.scales.reaches * rows.is_constraint
        is_far = root_mean_square(gaps) > max(2 * before.typical_gap, 0.5)
        has_plunged = start.loss - self.point.loss > _PLUNGE * self.scales.total_energy()
        is_lost = has_plunged and before.gap < 3 and gaps.max() > ascent.goal
        if not (is_far or is_lost) or ascent.firmness.max() > FIRMEST:
            return False
        ascent.firmness = ascent.firmness.where(~rows.is_constraint, _JUMP * ascent.firmness)
        return True

    def _set(self, multiplier: Tensor, jump: float) -> None:
        problem = self.problem
        if problem.splits:
            unit = self.scales.rho if self.descent.model else self.descent.guess.rho_unit()
            rho = (self.ascent.firmness * unit).minimum(jump * problem.rho)
            problem.set(
                multiplier, rho if jump == math.inf else self.ascent.slowed(rho, problem.rho)
            )
            if self.descent.model:  # it must not run ahead of a rho that lags
                reached = (problem.rho / unit).maximum(self.ascent.first_firmness)
                self.ascent.firmness = self.ascent.firmness.minimum(reached)
            self.descent.point = problem.at(self.point.x) or self.point
