"""ManPG-Ada, from Chen, Ma, So and Zhang, for trace(X'HX) + mu |X|_1 on the Stiefel manifold."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from marsadmm_torch import KKTResiduals

from .subproblem import tangent_prox

_HALVINGS = 20


class ManPG:
    def __init__(self, matrix: Tensor, x: Tensor, mu: float, lipschitz: float) -> None:
        self.matrix, self.x, self.mu = matrix, x, mu
        self.t = self.shortest = 1 / lipschitz
        self.multiplier = x.new_zeros(x.shape[1], x.shape[1])
        self.image, self.value = self._evaluate(x)

    def step(self) -> KKTResiduals:
        """One iteration. The residuals are of the point that it started from, with y = x + D."""
        x, t = self.x, self.t
        move, self.multiplier = tangent_prox(x, 2 * self.image, t, self.mu, self.multiplier, 1e-3)
        length, share = float(vector_norm(move)), 1.0
        rounding = 10 * torch.finfo(x.dtype).eps * abs(self.value)
        for _ in range(_HALVINGS):
            z = x + share * move
            values, vectors = torch.linalg.eigh(z.T @ z)
            self.x = z @ (vectors * values.rsqrt() @ vectors.T)  # the polar retraction
            image, value = self._evaluate(self.x)
            if value <= self.value - share * length**2 / (2 * t) + rounding:
                break
            share /= 2
        self.image, self.value = image, value
        self.t = 1.01 * t if share == 1 else max(t / 1.01, self.shortest)
        return KKTResiduals(length / t, 0.0, length)

    def _evaluate(self, x: Tensor) -> tuple[Tensor, float]:
        image = self.matrix @ x
        return image, float((x * image).sum() + self.mu * x.abs().sum())
