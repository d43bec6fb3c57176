"""Semismooth Newton steps, from dense derivatives that differences of gradients give."""

import math

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.linalg import solve_triangular

from .flat import widened
from .lagrangian import Lagrangian, Point
from .scales import Scales

_FEW_ENTRIES, _MOST_ENTRIES, _MOST_NUMBERS = 20, 2000, 2**23  # the last in the Jacobian
_FLOPS = 1e7  # that take as long as a small problem's evaluation
_USUAL_STEPS, _USUAL_MODELS = 30, 3  # the latter where a manifold or a term ages a model
_WRONG = 1e-2  # of a step's gain: with errors that are worth more, a model is stale


def cost_of_newton(problem: Lagrangian) -> float:
    """In evaluations, about the least that a solve by Newton steps takes."""
    space, rows = problem.space, problem.rows
    n, m = space.size, rows.size
    if n > _MOST_ENTRIES or n * m > _MOST_NUMBERS:
        return math.inf
    m -= int(rows.is_direct.sum()) * space.is_flat
    models = 1 if rows.is_entrywise.all() and space.is_flat else _USUAL_MODELS
    return (n > _FEW_ENTRIES) * (models * n + _USUAL_STEPS * (1 + n * n * (n / 3 + m) / _FLOPS))


class Model:
    """The Hessian of the Lagrangian and the Jacobian of c at a point, for an evaluation per entry.

    A term that treats each row apart adds its curvature at each step, from the rows that it then
    holds. That of any other term is part of the Hessian.

    Attributes:
        made_at: The count of evaluations when it was made.
        is_stale: Whether some step has gone otherwise than it said.
    """

    diagonal: Tensor | None = None
    has_scale = True

    def __init__(self, problem: Lagrangian, point: Point, scales: Scales) -> None:
        space, rows, x = problem.space, problem.rows, point.x
        nudges = (space.eps**0.4 * scales.sizes.maximum(x.abs()) + x) - x
        axes = [space.tangent(x, own) for own in torch.eye(len(x)).to(x)]
        pairs = zip(axes, nudges.tolist())
        found = [problem.differences(point, *own, rows.is_entrywise) for own in pairs]
        hessian, jacobian = (widened(torch.stack(own)) for own in zip(*found))
        self._axes = None if space.is_flat else widened(torch.stack(axes))
        hessian = hessian if self._axes is None else hessian @ self._axes.T
        self._hessian = (hessian + hessian.T) / 2
        self._jacobian = jacobian = (jacobian * widened(rows.is_entrywise)).T.contiguous()
        # A row with one entry, such as a bound, adds only to the diagonal.
        self._is_single = (jacobian != 0).sum(1) <= 1
        self._squares, self._places = (jacobian.square() * self._is_single[:, None]).max(1)
        self._weights = jacobian.new_full((rows.size,), math.nan)
        self._problem, self._damping, self.x = problem, math.nan, x
        self.made_at, self.is_stale = problem.evaluations, False

    def factor(self, point: Point, damping: float, stiffness: Tensor) -> float | None:
        """Returns Levenberg's damping, which may have risen. None if the last factor holds."""
        weights = widened(self._problem.rho * self._held(point))
        if damping == self._damping and torch.allclose(weights, self._weights, rtol=1e-3, atol=0):
            return None
        wide = ((weights != 0) & ~self._is_single).nonzero().squeeze(1)
        part = self._jacobian[wide]
        matrix = self._hessian.addmm(part.T, part * weights[wide, None])
        diagonal = matrix.diagonal().index_add(0, self._places, weights * self._squares)
        diagonal = diagonal + 1e-14 * diagonal.abs()  # or rounding alone may make it indefinite
        self._weights, self._stiffness = weights, widened(stiffness)
        for tries in range(1, 40):
            matrix.diagonal().copy_(diagonal + damping * self._stiffness)
            self._cholesky, has_failed = torch.linalg.cholesky_ex(matrix.T)
            if not has_failed:
                break
            damping *= 4 ** min(tries, 3)
        self._damping = damping
        return damping

    def solve(self, gradient: Tensor) -> Tensor:
        u = widened(gradient)
        u = (u if self._axes is None else self._axes @ u)[:, None]
        u = solve_triangular(self._cholesky, u, upper=False)
        u = solve_triangular(self._cholesky.T, u, upper=True)[:, 0]
        return (u if self._axes is None else u @ self._axes).to(gradient)

    def length(self, point: Point, direction: Tensor, slope: float, longest: float) -> float:
        """Where the model is least along the direction. Kinks on the way may end it early."""
        problem, d = self._problem, widened(direction)
        change = (self._jacobian @ d).to(direction)
        bend = max(d.dot(self._hessian @ d + self._damping * self._stiffness * d).item(), 0.0)

        def slope_at(t: float) -> float:
            pull = problem.pull_at(point.c.add(change, alpha=t))
            return slope + t * bend + (pull - point.pull).dot(change).item()

        end = min(1.0, longest)
        if not len(change) or not -1e-3 * slope < slope_at(end) < math.inf or slope_at(0) >= 0:
            return end
        return brentq(slope_at, 0, end, xtol=1e-300, rtol=1e-6, maxiter=60, disp=False)

    def check(self, start: Point, end: Point) -> None:
        """Notes whether the gradient or the rows changed otherwise than it says."""
        if self.is_stale:
            return
        step, pulled = widened(end.x - start.x), widened(end.pull - start.pull)
        error = widened(end.gradient - start.gradient) - self._hessian @ step
        error -= pulled @ self._jacobian
        moved = widened((end.c - start.c) * self._problem.rows.is_entrywise)
        misses = (moved - self._jacobian @ step).square().dot(self._weights)
        gain = start.gradient.dot(self.solve(start.gradient)).item()
        self.is_stale = not (error.dot(self.solve(error)) + misses).item() <= _WRONG * gain

    def _held(self, point: Point) -> Tensor:
        """1 less the derivative of the prox, in each row."""
        problem, rows = self._problem, self._problem.rows
        if not rows.size:
            return point.c
        u = point.c + problem.offset
        farther = u + 1e-2 * (u - point.y)
        moved = (rows.prox(farther, problem.steps) - point.y) / (farther - u)
        held = 1 - moved.nan_to_num(1.0, 1.0, 1.0)
        held = held.masked_fill(rows.kinks(point.y), 1.0)
        return held * (rows.is_entrywise & (held > 1e-6))
