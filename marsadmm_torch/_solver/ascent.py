"""The step on the multipliers and on each row's rho, and when it is time for one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry import geometry_of
from .._penalties.counts import Count
from .._structure.split import Split
from .lagrangian import Lagrangian, Point
from .tune import T

FIRMEST = 1e12
# Each rho starts at so many times its unit. Much less for a weighted term, and x circles between
# its kinks. A stiff curved set slows L-BFGS, but not Newton, who also keeps x out of a bound's far side.
_WEIGHTED, _SET, _SET_BEHIND_A_FUNCTION = T.FIRM, T.DSET, T.SET
_SET_ON_A_MANIFOLD = T.MSET
_NEWTON_SET, _NEWTON_BOX = T.NSET, T.BOX

_FALL = T.FALL  # of what there was to gain at a round's start: what it may leave
_LOOSE, _TIGHT, _TIGHTEST = T.LOOSE, T.NLOOSE, T.TIGHT  # and of what the multipliers' step gives
_NEAR, _FAR, _ASTRAY = 1e-5, 1e-2, 0.1  # gaps
_STALL, _NEWTON_STALL = T.STALL, T.NSTALL  # a gap that falls to no less than this share has stalled
_GROWTH, _NEWTON_GROWTH = T.GROWTH, T.NGROW  # of rho, while it does
_PARALLEL, _ONWARD = 0.9, T.ONWARD  # a cosine, and how often drifting multipliers repeat their move
_STEADY = T.STEADY  # the most by which a row's ascent changes, if it keeps its way
_LAG = T.LAG  # gaps that are this share of the stationarity show that rho is in the way


class Progress(NamedTuple):
    """Relative residuals, for the multipliers that the point's pulls are."""

    stationarity: float
    gaps: Tensor  # between c and y
    gap: float  # the largest
    typical_gap: float


class Round(NamedTuple):
    point: Point
    progress: Progress
    is_finished: bool  # it ended before its steps ran out
    has_fallen: bool  # the value is lower than at the end of the round before


class Ascent:
    """It remembers the last round.

    Attributes:
        goal: The gap below which the rows are left alone. The caller may lower it.
        firmness: Each row's rho, in the unit that the scales give it.
    """

    def __init__(self, problem: Lagrangian, goal: float, firmness: float, is_newton: bool) -> None:
        self._problem, self.goal = problem, goal
        firsts = [firmness * _first_firmness(split, is_newton) for split in problem.splits]
        self._finest = max(goal / problem.space.eps / 4, firmness * _WEIGHTED)  # rho magnifies rounding
        self.first_firmness = self.firmness = problem.rows.spread(firsts).clamp_max(self._finest)
        self._is_kinked = problem.rows.is_direct | ~problem.rows.is_set
        self._ascent: Tensor | None = None
        self._looseness = self._loosest = _LOOSE if self._is_kinked.all() else T.LOOSE2
        self.last: Round

    def turn_to_newton(self) -> None:
        if self._ascent is not None:
            self.firmness = self.firmness.clamp(T.RLOW, min(T.RESET, self._finest))

    def is_due(self, point: Point, gain: float, first: float, is_newton: bool) -> bool:
        """Whether what x can still gain is little beside what this step would give."""
        problem, before, ascent = self._problem, self.last.progress, 0.0
        if problem.splits and (before.gap > self.goal or self._ascent is None):
            gap = point.c - point.y
            ascent = gap.dot(gap * problem.rho).item()
        # Multipliers that come from a rough x wind up, if rho is large or x is far from its set.
        if ascent and (is_newton or (problem.rows.has_maps and before.typical_gap > _ASTRAY)):
            return gain <= _TIGHT * ascent
        return gain <= max(self._looseness * ascent, _FALL * first)

    def step(self, now: Round, is_newton: bool) -> Tensor:
        """Returns the next multipliers."""
        multiplier = self._after_newton(now) if is_newton else self._after_lbfgs(now)
        self.firmness, self.last = self.firmness.clamp_max(FIRMEST), now
        return multiplier

    def _after_newton(self, now: Round) -> Tensor:
        """A large rho costs Newton's steps little, so that of a row that stalls grows fast."""
        rows, progress, before = self._problem.rows, now.progress, self.last.progress
        gaps = rows.tied(progress.gaps)
        if now.is_finished:
            stalls = (gaps > _NEWTON_STALL * rows.tied(before.gaps)) & (gaps > self.goal)
            growth = (_NEWTON_GROWTH * (gaps / progress.gap) ** T.B).clamp_min(1)
            self.firmness = self.firmness.where(~stalls, growth * self.firmness)
        lags = progress.gap < 1e-2 * progress.stationarity
        if lags and progress.stationarity > before.stationarity / 2:
            least = self.first_firmness.minimum(self.firmness)
            self.firmness = (self.firmness / _NEWTON_GROWTH).maximum(least)
        is_rough = not now.is_finished and progress.gap < progress.stationarity
        is_rough |= progress.typical_gap > T.ASTRAY
        self._ascent = now.point.pull - self._problem.multiplier
        return self._problem.multiplier if is_rough else now.point.pull

    def _after_lbfgs(self, now: Round) -> Tensor:
        """While x travels downhill, a low rho lets it slide over the kinks.

        After that, a gap that stalls either swings, which a larger rho cures, or keeps its way.
        Then the dual is flat, and the multipliers go ever faster that way.
        """
        problem, rows, progress, last = self._problem, self._problem.rows, now.progress, self._ascent
        multiplier, typical = now.point.pull, progress.typical_gap
        ascent = self._ascent = (multiplier - problem.multiplier) * problem.rho.rsqrt()
        if not now.is_finished and progress.gap < _LAG * progress.stationarity:
            shares = rows.tied(progress.gaps) / (progress.gap or 1.0)
            self.firmness = (self.firmness * T.DROP ** (shares - 1)).clamp_min(T.LEAST)
        stalls = not now.has_fallen and typical > _STALL * self.last.progress.typical_gap
        self._looseness = _TIGHTEST if stalls and typical < _NEAR else self._loosest
        if progress.gap <= self.goal:
            return problem.multiplier
        if last is None or not stalls:
            return multiplier
        drifts = ascent.dot(last) > _PARALLEL * ascent.norm() * last.norm()
        if not drifts or typical > _FAR:
            self.firmness = self.firmness.where(~self._is_kinked, _GROWTH * self.firmness)
        if now.is_finished:  # the rows that are missed most grow by up to twice
            shares = rows.tied(progress.gaps) / progress.gap
            if rows.has_maps:  # there a rough x makes gaps too, which swing
                is_steady = rows.tied((ascent - last).abs()) < _STEADY * rows.tied(ascent.abs())
                shares = shares * (rows.is_direct | is_steady)
            self.firmness = self.firmness * (1 + T.ROWWISE * shares)
        return multiplier.lerp(self.last.point.pull, -_ONWARD) if drifts else multiplier


def _first_firmness(split: Split, is_newton: bool) -> float:
    if not split.is_constraint:
        return _WEIGHTED
    if isinstance(split.penalty, Count):
        return T.COUNT
    if split.is_direct and geometry_of(split.param).compact:
        return _SET_ON_A_MANIFOLD
    if is_newton and split.is_convex:
        return _NEWTON_BOX if split.is_direct and split.is_box() else _NEWTON_SET
    return _SET if split.is_direct or not split.is_convex else _SET_BEHIND_A_FUNCTION
