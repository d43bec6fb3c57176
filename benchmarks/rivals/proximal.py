"""The paper's three comparison methods, on the optimizer's own fast geometry.

R-Subgrad is from Li et al.; R-ProxSGD and R-ProxSPB are from Wang, Ma and Xue (arXiv 2005.01209).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from marsadmm_torch._geometry import geometry_of

from ..problems import EVERYTHING, Batch, Params, Problem
from .subproblem import tangent_prox

Schedule = Callable[[int], float]  # the step size at step k = 1, 2, ...


class Subgradient:
    """x <- R_x(-eta P_x(grad f + a subgradient of g))."""

    cost = 1

    def __init__(self, problem: Problem, params: Params, schedule: Schedule) -> None:
        self.problem = problem
        self.x = params[0].detach()
        self.geometry = geometry_of(params[0])
        self.schedule = schedule
        self.k = 0
        self.evaluations = 0.0

    def step(self, batch: Batch) -> None:
        self.k += 1
        slope = self.gradient(self.x, batch).add_(self.x.sign(), alpha=self.problem.mu)
        self.move(self.geometry.gradient(self.x, slope), -self.schedule(self.k))

    def finish(self) -> None:
        pass

    def gradient(self, x: Tensor, batch: Batch) -> Tensor:
        batches = self.problem.samples / self.problem.batch_size
        self.evaluations += max(batches, 1) if batch is EVERYTHING else 1
        leaf = x.detach().requires_grad_()
        return torch.autograd.grad(self.problem.loss([leaf], batch), leaf)[0]

    def move(self, direction: Tensor, scale: float) -> None:
        careful = not abs(scale) * float(vector_norm(direction)) <= self.geometry.safe_length
        self.x.copy_(self.geometry.retract(self.x, scale * direction, careful))


class ProxSGD(Subgradient):
    """x <- R_x(zeta), with zeta from the tangent subproblem at gamma = the step size."""

    def __init__(self, problem: Problem, params: Params, schedule: Schedule) -> None:
        super().__init__(problem, params, schedule)
        self.columns = self.x.view(len(self.x), -1)  # a point of the sphere is one column
        self.multiplier = self.x.new_zeros(self.columns.shape[1], self.columns.shape[1])

    def step(self, batch: Batch) -> None:
        self.k += 1
        v = self.estimate(batch).reshape(self.columns.shape)
        gamma, mu = self.schedule(self.k), self.problem.mu
        zeta, self.multiplier = tangent_prox(self.columns, v, gamma, mu, self.multiplier)
        self.move(zeta.view(self.x.shape), 1.0)

    def estimate(self, batch: Batch) -> Tensor:
        # The projection leaves zeta as it is, and makes the last multiplier a better start.
        return self.geometry.gradient(self.x, self.gradient(self.x, batch))


class ProxSPB(ProxSGD):
    """R-ProxSGD with SpiderBoost's estimator, restarted from a full gradient every `period`."""

    cost = 2  # the full gradients are not charged to its budget, but are timed and counted

    def __init__(
        self, problem: Problem, params: Params, schedule: Schedule, period: int = 50
    ) -> None:
        super().__init__(problem, params, schedule)
        self.period = period
        self.previous, self.v = self.x, self.x

    def estimate(self, batch: Batch) -> Tensor:
        project = self.geometry.gradient
        if (self.k - 1) % self.period == 0:
            v = self.gradient(self.x, EVERYTHING)
        else:
            error = project(self.previous, self.gradient(self.previous, batch)) - self.v
            v = self.gradient(self.x, batch) - error
        self.previous, self.v = self.x.clone(), project(self.x, v)
        return self.v
