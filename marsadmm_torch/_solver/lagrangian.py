"""The augmented Lagrangian of f(x) + sum g(c(x)), with each split y = c(x) minimised out.

With u = c(x) + m / rho and y = prox(u, 1 / rho), it is smooth in x. Its gradient is that of f plus
c'(x)' rho (u - y), so one backward pass gives it, with no derivative of the prox.
"""

import math
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from .._structure.split import Split
from .linear import rows_of
from .space import Space

# On a small problem, the checks in `torch.autograd.grad` take half as long as the pass itself.
_run_backward = torch.autograd.Variable._execution_engine.run_backward


class Stop(Exception):
    """Ends a run that has not converged."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Point(NamedTuple):
    x: Tensor
    loss: float
    value: float  # without the terms whose g has no value; see `Lagrangian.rise`
    gradient: Tensor  # as a covector of the manifold
    c: Tensor
    y: Tensor
    pull: Tensor  # rho (u - y): a subgradient at y, and the next multiplier
    ascent: float  # <c - y, rho (c - y)>: about what the step to that multiplier gains


class Lagrangian:
    def __init__(
        self,
        space: Space,
        loss: Callable[[], Tensor] | None,
        splits: Sequence[Split],
        max_evaluations: float,
    ) -> None:
        self.space, self.loss, self.splits, self.rows = space, loss, splits, rows_of(splits, space)
        self.evaluations, self.max_evaluations = 0, max_evaluations
        self.began, self.max_seconds = time.perf_counter(), math.inf
        self._are_rows_x = self.rows.is_x and all(own.dtype is space.dtype for own in space.params)
        self._params = tuple(space.params)
        self._one = torch.ones((), dtype=space.dtype, device=space.device)
        unknown = [not split.has_value for split in splits]
        self._has_no_value = self.rows.spread(unknown) if any(unknown) else None
        self.set(self.rows.full(0.0), self.rows.full(1.0))

    def set(self, multiplier: Tensor, rho: Tensor) -> None:
        self.steps = self.rows.steps(rho.reciprocal())
        self.multiplier, self.rho, self.offset = multiplier, rho, multiplier / rho
        self._envelope = self.rows.envelope(self.offset, rho, self.steps)
        self._constant = multiplier.dot(self.offset).item() / 2

    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def can_afford(self, evaluations: int) -> bool:
        return self.evaluations + evaluations <= self.max_evaluations

    def forward(self, x: Tensor, has_loss: bool = True) -> tuple[Tensor, list[Tensor]]:
        """The loss and each c(x), with their graphs."""
        if self.evaluations >= self.max_evaluations:
            raise Stop("budget", "the budget of evaluations is spent (max_evaluations)")
        if self.seconds() > self.max_seconds:
            raise Stop("budget", "the budget of time is spent (max_seconds)")
        self.evaluations += 1
        self.space.write(x)
        loss = self.loss() if self.loss and has_loss else 0 * self._one
        return loss, [split.function() for split in self.splits]

    def image(self, outputs: list[Tensor]) -> Tensor:
        """c(x) as a copy, since an output may be a parameter's own memory."""
        return self.rows.joined([own.detach() for own in outputs]).clone()

    def image_after(self, x: Tensor, move: Tensor) -> Tensor | None:
        """c after that move from x, or None outside the domain."""
        try:
            return self.image(self.forward(self.space.retract(x, move), has_loss=False)[1])
        except (ValueError, torch.linalg.LinAlgError):
            return None

    def backward(
        self, loss: Tensor | None, outputs: list[Tensor], pull: Tensor | None, keep: bool = False
    ) -> Tensor:
        """The Euclidean gradient of loss + <pull, c>. Either part may be left out."""
        if pull is not None and not self.rows.has_maps:
            return self.backward(loss, [], None, keep) + self.rows.onto_entries(pull)
        tops, seeds = [], []
        if loss is not None and loss.requires_grad:
            tops, seeds = [loss], [torch.ones_like(loss) if loss.ndim else self._one]
        for output, seed in zip(outputs, self.rows.parts(pull)) if pull is not None else ():
            if output.requires_grad:
                tops.append(output)
                seeds.append(seed)
        if not tops:
            return self.space.full(0.0)
        found = _run_backward(tuple(tops), tuple(seeds), keep, False, self._params, True, False)
        return self.space.joined(
            [
                torch.zeros_like(param) if own is None else own.to_dense() if own.is_sparse else own
                for own, param in zip(found, self._params)
            ]
        )

    def name_of(self, sizes: Tensor) -> str:
        """That of the term with the largest of these rows."""
        place = int(sizes.float().argmax())
        return self.splits[bisect_right(list(accumulate(self.rows.lengths)), place)].name

    def pull_at(self, c: Tensor) -> Tensor:
        return self.rows.prox_and_rest(c + self.offset, self.steps)[1] * self.rho

    def at(self, x: Tensor) -> Point | None:
        """None outside the domain."""
        try:
            loss, outputs = self.forward(x)
            smooth = value = loss.item()
            if not math.isfinite(smooth):
                return None
            c = x if self._are_rows_x else self.image(outputs)
            y, pull, rest, ascent = self._envelope(c) if outputs else (c, c, 0.0, 0.0)
            value += rest - self._constant
            force = self.backward(loss, outputs, pull if outputs else None)
            gradient = self.space.covector(x, force)
        except torch.linalg.LinAlgError:
            return None
        point = Point(x, smooth, value, gradient, c, y, pull, ascent)
        return point if math.isfinite(value) else None

    def differences(
        self, point: Point, move: Tensor, share: float, held: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The derivatives of the gradient and of c along the move, from that share of it.

        The rows that `held` flags keep their pulls. Both are 0 where the domain ends on both sides.
        """
        for h in (share, -share):
            try:
                loss, outputs = self.forward(x := self.space.retract(point.x, h * move))
                c = self.image(outputs)
                pull = point.pull if held.all() else point.pull.where(held, self.pull_at(c))
                change = self.space.covector(x, self.backward(loss, outputs, pull)) - point.gradient
            except torch.linalg.LinAlgError:
                continue
            if math.isfinite(change.sum() + c.sum()):
                return change / h, (c - point.c) / h
        return torch.zeros_like(point.x), torch.zeros_like(point.c)

    def rise(self, start: Point, end: Point) -> float:
        """Of the whole value. Where g has none, the trapezoid rule takes its change."""
        found = end.value - start.value
        if self._has_no_value is not None:
            found += ((start.pull + end.pull) * self._has_no_value).dot(end.y - start.y).item() / 2
        return found
