"""The two methods of the paper's Table 1 that smooth the penalty, on our fast geometry.

StoManIAL is from Deng, Hu and Wen; R-Smoothing is from Peng, Wu, Hu and Deng (arXiv 2212.03526).
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import softshrink

from marsadmm_torch import KKTResiduals

from ..problems import Batch, Params, Problem
from .proximal import Subgradient


class Smoothed(Subgradient):
    """Follows the gradient of g's Moreau envelope at x - z / nu."""

    nu: float
    z: Tensor | float = 0.0

    def split(self) -> tuple[Tensor, Tensor]:
        """y, and the subgradient of g there."""
        w = self.x - self.z / self.nu
        y = softshrink(w, self.problem.mu / self.nu)
        return y, self.nu * (w - y)

    def residuals(self) -> KKTResiduals:
        (y, pull), leaf = self.split(), self.x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(self.problem.full_loss([leaf]), leaf)
        force = self.geometry.gradient(self.x, gradient + pull)
        return KKTResiduals(float(vector_norm(force)), 0.0, float(vector_norm(self.x - y)))


class Smoothing(Smoothed):
    """eta ~ k^(-3/5), and the smoothing 1 / nu ~ k^(-1/5). Both are inferred from its rate."""

    def __init__(self, problem: Problem, params: Params, step: float, smoothing: float) -> None:
        super().__init__(problem, params, lambda k: step * k ** (-3 / 5))
        self.smoothing = smoothing

    def step(self, batch: Batch) -> None:
        self.k += 1
        self.nu = self.k ** (1 / 5) / self.smoothing
        force = self.gradient(self.x, batch) + self.split()[1]
        self.move(self.geometry.gradient(self.x, force), -self.schedule(self.k))


class StoManIAL(Smoothed):
    """An augmented Lagrangian, minimised by recursive momentum between its dual steps.

    As in its authors' demo, there are 10 inner steps, and nu grows by half unless the residual fell
    by 30%. We stop nu at 1 / eta, beyond which the inner loop would be unstable.
    """

    cost = 2

    def __init__(self, problem: Problem, params: Params, step: float, eta_nu: float) -> None:
        super().__init__(problem, params, lambda k: step * k ** (-1 / 3))
        self.nu, self.gap = eta_nu / step, float("inf")
        self.last: tuple[Tensor, Tensor, Tensor] | None = None  # x, the pull there, and v

    def step(self, batch: Batch) -> None:
        self.k += 1
        pull = self.split()[1]
        e = self.gradient(self.x, batch) + pull
        if self.last:
            before, pull_before, v = self.last
            error = v - self.geometry.gradient(before, self.gradient(before, batch) + pull_before)
            e = e + (1 - self.k ** (-2 / 3)) * error
        v = self.geometry.gradient(self.x, e)
        self.last = self.x.clone(), pull, v
        self.move(v, -self.schedule(self.k))
        if self.k % 10 == 0:
            y, pull = self.split()
            gap, self.z = float(vector_norm(self.x - y)), -pull  # z - nu (x - y)
            if gap > 0.7 * self.gap:
                self.nu = min(1.5 * self.nu, 1 / self.schedule(self.k))
            self.gap = gap
