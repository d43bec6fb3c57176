"""Warnings about a run that goes on, but not as the user means it to. Each is given once."""

import math
from collections.abc import Callable, Sequence

from .._kernels.job import Job
from .._options import describe
from .._rules import AVERAGING
from .._runtime.warn import warn
from .._tensors import Group

_CLIPPED_STEPS = 20
_FIRST_STEPS = 50
_ADAMS_RATES = 1e-2  # and below
_CRAWL = 1e-3  # of the parameters' norm, in a step


class Advice:
    def __init__(self) -> None:
        self._told: set[str] = set()
        self._norm = self._checksum = 0.0
        self._clipped = self._steps = 0
        self._moved = self._moved_by_adam = 0.0  # in the first steps, over the parameters' norm

    def watch(self, jobs: Sequence[Job], groups: Callable[[], list[Group]]) -> None:
        """After each step."""
        checksum = square = 0.0
        for job in jobs:
            measures = job.measures
            checksum, square = checksum + measures.checksum, square + measures.gradient
            if measures.held:
                self._tell_of_limit(job, groups)
        self._watch_clipping(jobs, math.sqrt(square), checksum)
        if self._steps < _FIRST_STEPS and square:
            self._watch_pace(jobs, math.sqrt(square))

    def _tell(self, topic: str, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            warn(message)

    def _tell_of_limit(self, job: Job, groups: Callable[[], list[Group]]) -> None:
        if "limit" in self._told:
            return
        dtype = job.setup.param.dtype
        remedy = "Use float64" if dtype.itemsize < 8 else "Use a lower curvature, or a weight decay"
        self._tell(
            "limit",
            f"{describe(groups(), job.setup.param)} has points as far out in its hyperbolic space "
            f"as {dtype} allows, and they are held there. {remedy} to give them room.",
        )

    def _watch_clipping(self, jobs: Sequence[Job], norm: float, checksum: float) -> None:
        """Clipping shows as gradients that change while their norm stays at a round number."""
        clipped = (
            abs(norm - self._norm) < 2e-5 * norm
            and abs(checksum - self._checksum) > 1e-4 * norm
            and abs(float(f"{norm:.2g}") - norm) < 2e-5 * norm
        )
        self._norm, self._checksum = norm, checksum
        if clipped or self._clipped:
            self._clipped = self._clipped + 1 if clipped else max(self._clipped - 3, 0)
        if self._clipped < _CLIPPED_STEPS or "clipping" in self._told:
            return
        if any(job.facts.slope * job.options.penalty_weight for job in jobs):
            self._tell(
                "clipping",
                f"the gradients are clipped to norm {norm:.2g} at nearly every step. That shrinks "
                "the loss but not the penalty, which is then stronger than its weight says. Turn "
                "clipping off (max_grad_norm=0 for Hugging Face's Trainer), or raise its limit.",
            )

    def _watch_pace(self, jobs: Sequence[Job], norm: float) -> None:
        """An lr that was meant for Adam shows as a run that crawls from its very start."""
        self._steps += 1
        lr = max(job.options.peak_lr for job in jobs)
        is_new = jobs[0].options.step <= _FIRST_STEPS
        if not (is_new and lr <= _ADAMS_RATES and all(j.setup.rule is AVERAGING for j in jobs)):
            self._steps = _FIRST_STEPS
            return
        length = math.sqrt(sum(job.measures.point for job in jobs)) or math.ulp(1.0)
        self._moved += lr * norm / length
        self._moved_by_adam += lr * math.sqrt(sum(job.facts.size for job in jobs)) / length
        pace = self._moved / _FIRST_STEPS
        if self._steps == _FIRST_STEPS and pace < _CRAWL and 10 * self._moved < self._moved_by_adam:
            self._tell(
                "pace",
                f"with lr={lr:g}, a step moves the parameters by only {pace:.0e} of their norm. "
                "This lr is SGD's, and multiplies the gradient. If it was chosen for Adam or "
                "RiemannianAdam, leave it out. To keep it without this warning, give momentum too.",
            )
