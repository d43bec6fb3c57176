"""The augmented Lagrangian of f(x) + sum g(c(x)), with each split y = c(x) minimised out.

With u = c(x) + m / rho and y = prox(u, 1 / rho), it is smooth in x. Its gradient is that of f plus
c'(x)' rho (u - y), so one backward pass gives it, with no derivative of the prox.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._structure.split import Split
from .._tensors import dot
from .space import Space


class Stop(Exception):
    """Ends a run that has not converged. Its message is the cause."""


class Image(NamedTuple):
    """Of one term at one point."""

    c: Tensor
    y: Tensor
    pull: Tensor  # rho (u - y): a subgradient at y, and the next multiplier
    gap: float  # |c - y|


class Point(NamedTuple):
    x: Tensor
    loss: float
    value: float  # without the terms whose g has no value; see `Lagrangian.rise`
    gradient: Tensor  # as a covector of the manifold
    images: list[Image]


class Lagrangian:
    def __init__(
        self,
        space: Space,
        loss: Callable[[], Tensor] | None,
        splits: Sequence[Split],
        max_evaluations: float,
        max_seconds: float = math.inf,
    ) -> None:
        self.space, self.loss, self.splits = space, loss, splits
        self.evaluations, self.max_evaluations = 0, max_evaluations
        self.began, self.max_seconds = time.perf_counter(), max_seconds
        self._places = {id(param): place for place, param in enumerate(space.params)}
        self._one = torch.ones((), dtype=space.dtype, device=space.params[0].device)

    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The loss and each c(x), with their graphs."""
        if self.evaluations >= self.max_evaluations:
            raise Stop("the budget of evaluations is spent (max_evaluations)")
        if self.seconds() > self.max_seconds:
            raise Stop("the budget of time is spent (max_seconds)")
        self.evaluations += 1
        self.space.write(x)
        loss = self.loss() if self.loss else 0 * self._one
        return loss, [split.function() for split in self.splits]

    def backward(self, outputs: list[Tensor], seeds: list[Tensor], keep: bool = False) -> Tensor:
        """The Euclidean gradient of the sum of <seed, output>."""
        params, places = self.space.params, self._places
        live = [(a, b) for a, b in zip(outputs, seeds) if a.requires_grad and id(a) not in places]
        if live:
            tops, seeded = zip(*live)
            found = torch.autograd.grad(tops, params, seeded, keep, materialize_grads=True)
            parts = [own.to_dense() if own.is_sparse else own for own in found]
        else:
            parts = [torch.zeros_like(param) for param in params]
        for output, seed in zip(outputs, seeds):
            if (place := places.get(id(output))) is not None:  # it is a parameter itself
                parts[place] = parts[place] + seed
        return self.space.joined(parts)

    def seed_of(self, loss: Tensor) -> Tensor:
        fits = loss.dtype is self._one.dtype and not loss.ndim
        return self._one if fits else torch.ones_like(loss)

    def at(self, x: Tensor) -> Point | None:
        """None outside the domain."""
        try:
            loss, outputs = self.forward(x)
            smooth = value = loss.item()
            if not math.isfinite(smooth):
                return None
            images = []
            for split, output in zip(self.splits, outputs):
                c = output.detach()
                y = split.prox(c.add(split.multiplier, alpha=1 / split.rho), 1 / split.rho)
                gap = c - y
                square = dot(gap, gap)
                if split.has_value:
                    value += dot(split.multiplier, gap) + split.rho / 2 * square
                    value += split.value(y)
                pull = split.multiplier.add(gap, alpha=split.rho)
                images.append(Image(y + gap, y, pull, math.sqrt(square)))  # c may be x's own memory
            seeds = [self.seed_of(loss), *[image.pull for image in images]]
            gradient = self.space.covector(x, self.backward([loss, *outputs], seeds))
        except torch.linalg.LinAlgError:
            return None
        return Point(x, smooth, value, gradient, images) if math.isfinite(value) else None

    def rise(self, start: Point, end: Point) -> float:
        """Of the whole value. Where g has none, the trapezoid rule takes its envelope's change."""
        found = end.value - start.value
        for split, a, b in zip(self.splits, start.images, end.images):
            if not split.has_value:
                found += dot(a.pull + b.pull, b.c - a.c) / 2
        return found
