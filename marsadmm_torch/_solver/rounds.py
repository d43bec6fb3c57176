"""The method of multipliers: a few quasi-Newton steps on x, then a step on the multipliers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import dot
from .lagrangian import Lagrangian, Point, Stop
from .memory import Memory
from .scales import Scales, scales_at
from .search import line_search

_FIRST_FIRMNESS, _FIRST_FOR_A_SET = 20.0, 10.0  # much less, and x circles between the kinks
_STEPS = 60  # the most in a round
_FALL = 3e-3  # of what there was to gain at a round's start: what it may leave
_LOOSE, _TIGHT = 0.1, 1e-4  # and of what the multipliers' step gives
_NEAR, _FAR = 1e-5, 1e-2  # gaps
_STALL = 0.5  # a gap that falls to no less than this share of itself has stalled
_GROWTH = 1.2  # of rho, while it does
_JUMP = 4.0
_PARALLEL, _ONWARD = (
    0.9,
    2.0,
)  # a cosine, and the share of their last move that drifting ones repeat
_SMALLEST = 1e-3  # of its largest size, what a parameter counts as at least
_FARTHEST = 1e12  # times its first size, or than 1
_FIRMEST = 1e10  # for rho and for a multiplier, in the problem's units
_IDLE_EVALUATIONS = 500


class Progress(NamedTuple):
    """Relative residuals, for the multipliers that the point's pulls are."""

    stationarity: float
    gaps: list[float]

    def gap(self) -> float:
        return max(self.gaps, default=0.0)

    def worst(self) -> float:
        return max(self.stationarity, self.gap())


class _Round(NamedTuple):
    point: Point
    progress: Progress
    ascents: list[Tensor]  # of the multipliers


class Solver:
    """`goal` is the gap below which a term is left alone. The caller may lower it."""

    def __init__(
        self, problem: Lagrangian, start: Point, goal: float, firmness: float = 1.0
    ) -> None:
        self.problem, self.space, self.point, self.goal = problem, problem.space, start, goal
        self._memory = Memory(start.x)
        sizes = self.space.norms(start.x)
        self._largest = self._sizes = torch.where(sizes > 0, sizes, 1.0)
        self._farthest = _FARTHEST * self._largest.clamp_min(1)
        # Each rho, in units of energy / reach^2.
        self._firmness = [
            firmness * (_FIRST_FOR_A_SET if s.is_constraint else _FIRST_FIRMNESS)
            for s in problem.splits
        ]
        self._looseness = _LOOSE

    def rounds(self) -> Iterator[Progress]:
        """Endless, unless it raises `Stop`."""
        self.scales = self.scales_at(self.point)
        self._set_penalties(math.inf)
        last, count = _Round(self.point, self.progress(), []), 0
        least, gained_at = math.inf, 0  # when the value last fell, or the residual halved
        while True:
            start, count = self.point, count + 1
            self._descend()
            if self._ran_off(last.progress):
                self.point = start
                self._set_penalties()
                continue
            if stale := self._resize() or self.point is start or count.bit_count() == 1:
                self.scales = self.scales_at(self.point)
            now = self.progress()
            yield now
            if self._fell(start, self.point) or now.worst() < least / 2:
                least, gained_at = min(least, now.worst()), self.problem.evaluations
            is_idle = self.problem.evaluations > 2 * gained_at + _IDLE_EVALUATIONS
            if is_idle and now.gap() <= max(now.stationarity, self.goal):
                raise Stop(
                    "no step lowers the objective any more. Either rounding is in the way, or the "
                    "loss is not smooth here: a kink belongs in a term"
                )
            last = self._ascend(last, now)
            if self.problem.splits or stale:
                self._set_penalties()

    def scales_at(self, point: Point) -> Scales:
        sizes = self.space.norms(point.x)
        sizes = torch.where(sizes > 0, sizes.maximum(_SMALLEST * self._largest), self._sizes)
        return scales_at(self.problem, point, sizes)

    def _fell(self, start: Point, end: Point) -> bool:
        """By more than rounding."""
        rounding = 100 * self.space.eps * (abs(end.value) + self.scales.energy)
        return self.problem.rise(start, end) < -rounding

    def progress(self) -> Progress:
        scales = self.scales
        stationarity = float((self.space.norms(self.point.gradient) / scales.forces).max())
        gaps = [image.gap / reach for image, reach in zip(self.point.images, scales.reaches)]
        return Progress(stationarity, gaps)

    def _descend(self) -> None:
        """Until what is left to gain is little beside what a step on the multipliers gives."""
        problem, space, memory, scales = self.problem, self.space, self._memory, self.scales
        noise = 10 * space.eps * (abs(self.point.value) + 10 * scales.energy)
        size, first = float(scales.sizes.norm()), 0.0
        shortest = space.eps * size / 10  # a shorter move is lost in rounding
        for count in range(_STEPS):
            point = self.point
            direction = space.tangent(point.x, memory.direction(point.gradient, self._guess))
            slope = direction.dot(point.gradient).item()
            first = first or -slope
            terms = zip(problem.splits, point.images, scales.reaches)
            ascent = sum(
                s.rho * own.gap**2 for s, own, reach in terms if own.gap > self.goal * reach
            )
            if count and 0 <= -slope <= max(self._looseness * ascent, _FALL * first):
                return
            length, end = direction.dot(direction).item() ** 0.5, None
            if slope < 0 and length > shortest:
                longest = size * (0.5 if space.is_bounded else 10) / length
                end = line_search(problem, point, direction, slope, longest, noise)
            if end is None:
                if not memory.pairs:
                    return
                memory.clear(self._first_scale)
                continue
            step, change, self.point = end.x - point.x, end.gradient - point.gradient, end
            if step.dot(step).item() <= shortest**2:
                return
            curvature = step.dot(change).item()
            if curvature > 0 and (square := change.dot(self._guess(change)).item()) > 0:
                memory.add(step, change, curvature, curvature / square)
            if not space.is_bounded and end.x.dot(end.x).item() > (5 * size) ** 2:
                return

    def _guess(self, u: Tensor) -> Tensor:
        """The inverse Hessian, but for a factor."""
        if self._softness is None and not self.space.has_metric:
            return u
        v = u.to(self.point.x.dtype) if self._softness is None else u * self._softness
        return (self.space.raised(self.point.x, v) if self.space.has_metric else v).to(u.dtype)

    def _ran_off(self, before: Progress) -> bool:
        """Whether a rho was too low to hold x near its set. If so, it is raised."""
        ran_off = False
        for index, (split, image) in enumerate(zip(self.problem.splits, self.point.images)):
            limit = max(2 * before.gaps[index], 0.5) * self.scales.reaches[index]
            if split.is_constraint and image.gap > limit and self._firmness[index] < _FIRMEST:
                self._firmness[index] *= _JUMP
                self._memory.clear(self._first_scale)
                ran_off = True
        return ran_off

    def _resize(self) -> bool:
        """Whether some parameter's size has changed much."""
        if self.space.is_bounded:
            return False
        sizes = self.space.norms(self.point.x)
        if (sizes > self._farthest).any():
            raise Stop("the problem is unbounded: the objective falls as the parameters run off")
        self._largest = self._largest.maximum(sizes)
        self._sizes = sizes.maximum(_SMALLEST * self._largest)
        return bool((self._sizes / self.scales.sizes).log2().abs().max() > 1)

    def _ascend(self, last: _Round, now: Progress) -> _Round:
        """The step on the multipliers, and on each rho.

        While x travels downhill, a low rho lets it slide over the kinks. After that, a gap that
        stalls either swings, which a larger rho cures, or keeps its direction. Then the dual is
        flat, and the multipliers go ever faster that way.
        """
        splits, images = self.problem.splits, self.point.images
        ascents = [image.pull - split.multiplier for split, image in zip(splits, images)]

        def inner(a: list[Tensor], b: list[Tensor]) -> float:
            return sum(dot(u, v) / split.rho for u, v, split in zip(a, b, splits))

        rests = bool(last.ascents) and not self._fell(last.point, self.point)
        stalls = rests and now.gap() > _STALL * last.progress.gap()
        drifts = stalls and inner(ascents, last.ascents) > _PARALLEL * math.sqrt(
            inner(ascents, ascents) * inner(last.ascents, last.ascents)
        )
        self._looseness = _TIGHT if stalls and now.gap() < _NEAR else _LOOSE
        for index, (split, image) in enumerate(zip(splits, images)):
            earlier = last.point.images[index].pull
            split.multiplier = image.pull.lerp(earlier, -_ONWARD) if drifts else image.pull
            stuck = now.gaps[index] > max(_STALL * last.progress.gaps[index], self.goal)
            if rests and stuck and (not drifts or now.gaps[index] > _FAR):
                self._firmness[index] *= _GROWTH
            force = float(image.pull.norm()) * self.scales.reaches[index] / self.scales.energy
            if max(self._firmness[index], force) > _FIRMEST:
                raise Stop(
                    f"the problem is infeasible, at least near this point: {split.name} is missed "
                    f"by {image.gap:.2g}, however hard it is enforced"
                )
        return _Round(self.point, now, ascents)

    def _set_penalties(self, change: float = _JUMP) -> None:
        """Each rho moves by at most that factor. A jump would wind its multiplier up."""
        scales, splits = self.scales, self.problem.splits
        curvature = scales.stiffness + scales.forces / scales.sizes
        for split, firmness, reach, gains in zip(
            splits, self._firmness, scales.reaches, scales.gains
        ):
            wanted = firmness * scales.energy / reach**2
            split.rho = min(max(wanted, split.rho / change), split.rho * change)
            curvature = curvature + split.rho * gains
        least = curvature.min()
        self._first_scale = 1 / float(least)
        self._softness = self.space.spread(least / curvature) if len(curvature) > 1 else None
        if not self._memory.pairs:
            self._memory.clear(self._first_scale)
        if splits:
            self.point = self.problem.at(self.point.x) or self.point
