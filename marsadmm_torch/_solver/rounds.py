"""The method of multipliers: a few steps on x, then a step on the multipliers and on each rho."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._penalties.counts import Count
from .._structure.split import Split
from .descent import Descent
from .guess import Preconditioner
from .lagrangian import Lagrangian, Point, Stop
from .scales import Gauge, root_mean_square
from .tune import T

_NEAR, _FAR = 1e-5, 1e-2  # gaps
_JUMP = 4.0
_PARALLEL = 0.9
_FIRMEST = 1e12
_IDLE_EVALUATIONS = 500


class Progress(NamedTuple):
    """Relative residuals, for the multipliers that the point's pulls are."""

    stationarity: float
    gaps: Tensor  # between c and y
    gap: float  # the largest
    typical_gap: float


class _Round(NamedTuple):
    point: Point
    progress: Progress
    ascent: Tensor | None  # of the multipliers


class Solver:
    """The rounds of a run.

    Attributes:
        goal: The gap below which the rows are left alone. The caller may lower it.
        firmness: Each row's rho, in the unit that the scales give it.
    """

    def __init__(
        self,
        problem: Lagrangian,
        start: Point,
        goal: float,
        firmness: float = 1.0,
        preconditioners: Sequence[Preconditioner | None] | None = None,
    ) -> None:
        self.problem, self.space, self.goal = problem, problem.space, goal
        self.descent = Descent(problem, start, preconditioners or [None] * len(self.space.params))
        self.gauge = Gauge(problem, start.x)
        is_newton = not self.descent.newton_at and self.space.is_flat
        firsts = [firmness * _first_firmness(split, is_newton) for split in problem.splits]
        self.first_firmness = self.firmness = problem.rows.spread(firsts)
        self._looseness = T.LOOSE

    @property
    def point(self) -> Point:
        return self.descent.point

    def begin(self) -> Progress:
        self.measure()
        self._set(self.problem.multiplier, math.inf)
        return self.progress()

    def rounds(self, first: Progress) -> Iterator[Progress]:
        """Endless, unless it raises `Stop`."""
        problem = self.problem
        self._last, count = _Round(self.point, first, None), 0
        least, gained_at = math.inf, problem.evaluations  # when the value fell or a residual halved
        while True:
            start, count = self.point, count + 1
            is_finished = self.descent.run(self._is_enough)
            if self._ran_off(start):
                self.descent.point = start
                self._set(problem.multiplier)
                continue
            if not self.space.is_bounded:
                self.gauge.largest = self.gauge.largest.maximum(self.point.x.abs())
            is_due = count.bit_count() == 1 and (count == 2 or count.bit_length() % 2)
            if is_due or self.point is start or self._is_stale():
                self.measure()
            now = self.progress()
            if T.LOG: print(f"{count} ev {problem.evaluations} val {self.point.value:.10g} st {now.stationarity:.1e} gap {now.gap:.1e} {now.typical_gap:.1e} fin {is_finished} N {bool(self.descent.model)} e {self.scales.energy:.1e} len {self.scales.lengths.min():.1e} {self.scales.lengths.max():.1e}", *([f"firm {self.firmness.min():.1e} {self.firmness.median():.1e} {self.firmness.max():.1e} rho {problem.rho.median():.1e} nz {int((self.point.y!=0).sum())}"] if len(now.gaps) else []))
            yield now
            worst = max(now.stationarity, now.gap)
            if self._fell(start, self.point) or worst < least / 2:
                least, gained_at = min(least, worst), problem.evaluations
            if problem.evaluations > 2 * gained_at + _IDLE_EVALUATIONS:
                self._give_up_unless_rho_can_help(now)
            if problem.splits:
                self._ascend(now, is_finished)

    def measure(self) -> None:
        self.scales = self.gauge.measure(self.point, self.firmness)
        self._measured_firmness = self.firmness
        self.descent.measured(self.scales)

    def progress(self) -> Progress:
        scales, point = self.scales, self.point
        stationarity = (point.gradient / scales.forces).abs().max().item()
        gaps = (point.c - point.y).abs() / scales.reaches
        gap = gaps.max().item() if len(gaps) else 0.0
        return Progress(stationarity, gaps, gap, root_mean_square(gaps))

    def _give_up_unless_rho_can_help(self, now: Progress) -> None:
        if now.gap <= max(now.stationarity, self.goal) or self.firmness.max() >= _FIRMEST:
            raise Stop(
                "stalled",
                "no step lowers the objective any more. Either rounding is in the way, or the "
                "loss is not smooth here: a kink belongs in a term",
            )

    def _is_stale(self) -> bool:
        """Whether the size of x, or a rho behind a function, has changed much since `measure`."""
        rows = self.problem.rows
        if rows.has_maps and not self.descent.model and self.firmness is not self._measured_firmness:
            if ((self.firmness / self._measured_firmness).log2() * ~rows.is_direct).abs().max() > 3:
                return True
        if self.space.is_bounded:
            return False
        return bool((self.gauge.sizes(self.point.x) / self.scales.sizes).log2().abs().max() > 1)

    def _is_enough(self, gain: float, first: float) -> bool:
        """Whether what is left to gain is little beside what a step on the multipliers gives."""
        point, last, ascent = self.point, self._last, 0.0
        if self.problem.splits and (last.progress.gap > self.goal or last.ascent is None):
            gap = point.c - point.y
            ascent = gap.dot(gap * self.problem.rho).item()
        if self.descent.model and ascent:
            return gain <= T.NLOOSE * max(ascent, self.goal**2 * self.scales.energy)
        if last.progress.typical_gap > T.FARGAP and self.problem.rows.has_maps:
            return gain <= T.FARLOOSE * ascent
        return gain <= max(self._looseness * ascent, T.FALL * first)

    def _fell(self, start: Point, end: Point) -> bool:
        """By more than rounding."""
        rounding = 100 * self.space.eps * (abs(end.value) + self.scales.total_energy())
        return self.problem.rise(start, end) < -rounding

    def _ran_off(self, start: Point) -> bool:
        """Whether a rho was too low to hold x near its set. If so, it is raised."""
        rows, before = self.problem.rows, self._last.progress
        if not rows.has_constraints:
            return False
        gaps = (self.point.c - self.point.y).abs() / self.scales.reaches * rows.is_constraint
        is_far = root_mean_square(gaps) > max(2 * before.typical_gap, 0.5)
        has_plunged = start.loss - self.point.loss > 1e3 * self.scales.total_energy()
        is_lost = has_plunged and before.gap < 3 and gaps.max() > self.goal
        if not (is_far or is_lost) or self.firmness.max() > _FIRMEST:
            return False
        self.firmness = self.firmness * torch.where(rows.is_constraint, _JUMP, 1.0)
        self.descent.memory.clear()
        return True

    def _ascend(self, now: Progress, is_finished: bool) -> None:
        """The step on the multipliers, and on each rho.

        While x travels downhill, a low rho lets it slide over the kinks. After that, a gap that
        stalls either swings, which a larger rho cures, or keeps its direction. Then the dual is
        flat, and the multipliers go ever faster that way.
        """
        problem, rows, point, last = self.problem, self.problem.rows, self.point, self._last
        before, finished = last.progress, is_finished
        ascent, multiplier = (point.pull - problem.multiplier) * problem.rho.rsqrt(), point.pull
        gaps = rows.tied(now.gaps)
        if self.descent.model:
            stuck = (gaps > T.NSTALL * rows.tied(before.gaps)) & (gaps > self.goal)
            if finished:
                factor = (T.NGROW * (gaps / now.gap) ** T.B).clamp(1, T.NGROW)
                self.firmness = self.firmness * torch.where(stuck, factor, 1.0)
            if now.gap < T.LAG * now.stationarity and now.stationarity > before.stationarity / 2:
                self.firmness = (self.firmness / T.NGROW).maximum(self.first_firmness.minimum(self.firmness))
            if not finished and now.gap < now.stationarity:
                multiplier = problem.multiplier
            change = 4 * T.NGROW
        else:
            rests = last.ascent is not None and not self._fell(last.point, point)
            stalls = rests and now.typical_gap > T.STALL * before.typical_gap
            drifts = stalls and ascent.dot(last.ascent) > _PARALLEL * ascent.norm() * last.ascent.norm()
            self._looseness = T.TIGHT if stalls and now.typical_gap < _NEAR else T.LOOSE
            if drifts:
                multiplier = multiplier.lerp(last.point.pull, -T.ONWARD)
            if stalls and now.gap > self.goal and (not drifts or now.typical_gap > _FAR) and T.GROWTH > 1:
                self.firmness = self.firmness * torch.where(rows.is_direct | ~rows.is_set, T.GROWTH, 1.0)
            if stalls and now.gap > self.goal and finished:
                steady = rows.tied((ascent - last.ascent).abs()) < T.STEADY * rows.tied(ascent.abs())
                self.firmness = self.firmness * (1 + torch.where(rows.is_direct, T.ROWWISE, T.ROWWISE2 * steady) * (gaps / now.gap))
            if not finished and now.gap < T.LAG * now.stationarity:
                self.firmness = (self.firmness / T.DROP ** (1 - gaps / (now.gap or 1))).clamp_min(T.LEAST)
            if now.gap <= self.goal:
                multiplier = problem.multiplier
            change = _JUMP
        self.firmness = self.firmness.clamp_max(_FIRMEST)
        self._set(multiplier, change)
        self._last = _Round(point, now, ascent)

    def _set(self, multiplier: Tensor, change: float = _JUMP) -> None:
        """Each rho moves by at most that factor. A jump would wind its multiplier up."""
        problem = self.problem
        if problem.splits:
            wanted = self.firmness * self.scales.rho
            problem.set(multiplier, wanted.clamp(problem.rho / change, problem.rho * change))
            self.descent.point = problem.at(self.point.x) or self.point


def _first_firmness(split: Split, is_newton: bool) -> float:
    if isinstance(split.penalty, Count):
        return T.COUNT
    if not split.is_constraint:
        return T.FIRM
    if is_newton:
        return T.BOX if split.is_direct and split.is_box() else T.NSET
    return T.DSET if split.is_direct else T.SET
