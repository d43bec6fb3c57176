"""The step on the multipliers and on each row's rho, and when it is time for one."""

from typing import NamedTuple

from torch import Tensor

from .._geometry import geometry_of
from .._structure.split import Split
from .lagrangian import Lagrangian, Point

FIRMEST = 1e12

# The first firmness of each kind of term.
_WEIGHTED = 20.0  # much less, and x circles between the kinks
_SET = 10.0
_SET_BEHIND_A_FUNCTION = 1.5  # L-BFGS crawls along a stiff and curved valley
_SET_ON_A_MANIFOLD = 0.02  # the loss, and not the start, is to choose among the local minima
_NEWTON_SET, _NEWTON_BOX = 100.0, 1e4  # the loss may have a pole just beyond a bound

# What a round may leave to gain: a share of what there was at its start, or else a share of what
# the step on the multipliers gives.
_FALL = 3e-3
_LOOSE, _LOOSE_ON_A_SET, _TIGHT, _TIGHTEST = 0.1, 0.03, 1e-2, 1e-4

_NEAR, _FAR, _ASTRAY = 1e-5, 1e-2, 0.1  # gaps
_STALL, _NEWTON_STALL = 0.4, 0.25  # a gap that falls to no less than this share has stalled
_GROWTH, _NEWTON_GROWTH = 1.35, 10.0  # of rho, while it does
_ROW_GROWTH = 0.7  # the share that is added to that for the row that is missed most
_RUGGED_GROWTH = 1.2  # on a set that is not convex, m must outgrow rho to change the pattern
_STEADY = 0.5  # the most by which a row's ascent changes, if it keeps its way
_PARALLEL, _ONWARD = 0.9, 3.0  # a cosine, and how often drifting multipliers repeat their move
# Gaps under these shares of the stationarity show that rho is in the way. Then it drops.
_LAG, _LAG_IF_FINISHED, _NEWTON_LAG = 0.05, 6e-4, 1e-2
_DROP, _LOWEST = 1.5, 0.2  # the latter of its first
_EASING = 0.8  # of rho, once the gaps are closed: after a sudden drop, L-BFGS would open them again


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
    is_led_by_rho: bool = True  # if f is stiffer than rho, a lower rho would not help x


class Ascent:
    """It remembers the last round.

    Attributes:
        goal: The gap that is small enough. The caller may lower it.
        firmness: Each row's rho, in the unit that the scales give it.
    """

    def __init__(
        self, problem: Lagrangian, goal: float, firmness: float | None, is_newton: bool
    ) -> None:
        self._problem, self.goal, self._first_goal = problem, goal, goal
        firsts = [firmness or _first_firmness(split, is_newton) for split in problem.splits]
        # A larger rho would magnify the rounding of c beyond the goal.
        self._finest = max(goal / problem.space.eps / 16, firmness or _WEIGHTED)
        self.first_firmness = self.firmness = problem.rows.spread(firsts).clamp_max(self._finest)
        self._is_kinked = problem.rows.is_direct | ~problem.rows.is_set
        self._is_rugged = problem.rows.is_constraint & ~problem.rows.is_convex
        self._has_rugged = bool(self._is_rugged.any())
        self._ascent: Tensor | None = None
        self._looseness = self._loosest = _LOOSE if self._is_kinked.all() else _LOOSE_ON_A_SET
        self.last: Round

    def turn_to_newton(self) -> None:
        """L-BFGS may have let rho run away while it made no headway."""
        if self._ascent is not None:
            self.firmness = self.firmness.clamp(_SET, min(10 * _NEWTON_SET, self._finest))

    def relax(self) -> bool:
        """Where x is stuck, a lower rho lets it make moves that rounding does not swallow.

        Returns False if none was left to lower.
        """
        before = self.firmness
        self.firmness = (before / 4).maximum(before.minimum(_LOWEST * self.first_firmness))
        return not self.firmness.equal(before)

    def is_due(self, point: Point, gain: float, first: float, is_newton: bool) -> bool:
        """Whether what x can still gain is little beside what this step would give."""
        problem, before, ascent = self._problem, self.last.progress, 0.0
        if problem.splits and (self._ascent is None or not self._may_rest(before)):
            ascent = point.ascent
        # Multipliers that come from a rough x wind up, if rho is large or x is far from its set.
        if ascent and (is_newton or (problem.rows.has_maps and before.typical_gap > _ASTRAY)):
            return gain <= _TIGHT * ascent
        return gain <= max(self._looseness * ascent, _FALL * first)

    def step(self, now: Round, is_newton: bool) -> Tensor:
        """Returns the next multipliers."""
        before = self.firmness
        multiplier = self._after_newton(now) if is_newton else self._after_lbfgs(now)
        if now.progress.gap <= self.goal:
            most = (before * (0 if is_newton else _EASING)).clamp_min(self._finest)
            self.firmness = self.firmness.minimum(most)
        firmness = self._problem.rows.levelled(self.slowed(self.firmness, before))
        self.firmness, self.last = firmness.clamp_max(FIRMEST), now
        return multiplier

    def slowed(self, rho: Tensor, before: Tensor) -> Tensor:
        """A rho, or a firmness, that has grown no faster than a set that is not convex allows."""
        if not self._has_rugged:
            return rho
        return rho.minimum(_RUGGED_GROWTH * before).where(self._is_rugged, rho)

    def cycles(self) -> bool:
        """Whether not even a huge rho has settled x on a set that is not convex.

        Then the multipliers drive it from one pattern to the next, and each round seems to gain.
        """
        return self._has_rugged and bool(self.firmness[self._is_rugged].max() >= FIRMEST**0.5)

    def _may_rest(self, progress: Progress) -> bool:
        """Whether the multipliers should stay, so that L-BFGS has one function to finish.

        With terms on x alone they never do: closing a gap moves x, which a stiff f magnifies.
        """
        return self._problem.rows.has_maps and progress.gap <= self.goal

    def _after_newton(self, now: Round) -> Tensor:
        """A large rho costs Newton's steps little, so that of a row that stalls grows fast."""
        rows, progress, before = self._problem.rows, now.progress, self.last.progress
        gaps = rows.tied(progress.gaps)
        if now.is_finished:
            stalls = (gaps > _NEWTON_STALL * rows.tied(before.gaps)) & (gaps > self.goal)
            self.firmness = self.firmness.where(~stalls, _NEWTON_GROWTH * self.firmness)
        lags = progress.gap < _NEWTON_LAG * progress.stationarity
        if lags and progress.stationarity > before.stationarity / 2:
            least = self.first_firmness.minimum(self.firmness)
            self.firmness = (self.firmness / _NEWTON_GROWTH).maximum(least)
        is_rough = not now.is_finished and progress.gap < progress.stationarity
        is_rough |= progress.typical_gap > _ASTRAY
        self._ascent = now.point.pull - self._problem.multiplier
        if not is_rough:
            return now.point.pull
        # On a set that is not convex, only the multipliers can change the pattern of zeros.
        return now.point.pull.where(self._is_rugged, self._problem.multiplier)

    def _after_lbfgs(self, now: Round) -> Tensor:
        """While x travels downhill, a low rho lets it slide over the kinks.

        After that, a gap that stalls either swings, which a larger rho cures, or keeps its way.
        Then the dual is flat, and the multipliers go ever faster that way.
        """
        problem, rows = self._problem, self._problem.rows
        progress, last = now.progress, self._ascent
        multiplier, typical = now.point.pull, progress.typical_gap
        ascent = self._ascent = (multiplier - problem.multiplier) * problem.rho.rsqrt()
        lag = _LAG_IF_FINISHED if now.is_finished else _LAG
        is_held_up = now.is_led_by_rho and progress.stationarity > self._first_goal
        lags = is_held_up and progress.gap < lag * progress.stationarity
        if lags:
            shares = rows.tied(progress.gaps) / (progress.gap or 1.0)
            dropped = self.firmness * _DROP ** (shares - 1)
            self.firmness = dropped.maximum(_LOWEST * self.first_firmness)
        stalls = not now.has_fallen and typical > _STALL * self.last.progress.typical_gap
        # Behind a function, a rough x makes gaps of its own. A larger rho would only roughen it.
        is_rough = rows.has_maps and progress.gap < _LAG * progress.stationarity
        self._looseness = _TIGHTEST if stalls and (typical < _NEAR or is_rough) else self._loosest
        if self._may_rest(progress):
            return problem.multiplier
        if last is None or not stalls:
            return multiplier
        drifts = ascent.dot(last) > _PARALLEL * ascent.norm() * last.norm()
        if not lags and (not drifts or typical > _FAR):
            self.firmness = self.firmness.where(~self._is_kinked, _GROWTH * self.firmness)
        if now.is_finished and not lags:
            shares = rows.tied(progress.gaps) / progress.gap
            if rows.has_maps:  # there a rough x makes gaps too, which swing
                is_steady = rows.tied((ascent - last).abs()) < _STEADY * rows.tied(ascent.abs())
                shares = shares * (rows.is_direct | is_steady)
            self.firmness = self.firmness * (1 + _ROW_GROWTH * shares)
        return multiplier.lerp(self.last.point.pull, -_ONWARD) if drifts else multiplier


def _first_firmness(split: Split, is_newton: bool) -> float:
    if not split.is_constraint:
        return _WEIGHTED
    if not split.is_convex:
        return _SET
    if split.is_direct and geometry_of(split.param).compact:
        return _SET_ON_A_MANIFOLD
    if is_newton:
        return _NEWTON_BOX if split.is_direct and split.is_box() else _NEWTON_SET
    return _SET if split.is_direct else _SET_BEHIND_A_FUNCTION
