"""Maximises the adjusted variance with MARSADMM."""

import math
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from tqdm.auto import tqdm

from .._optimizer import MARSADMM
from .._penalties import L1, Sparsity
from .._tensors import identity_like
from .covariance import Covariance

RAMP = 90  # steps over which a count of zeros comes in
_CHECKED_EVERY = 25
_HASTE = 3.0  # of the default step: long steps exchange more zeros
_ENTRIES_TRIED, _MOST_TRIES = 4000, 5
_FIRST_BATCH = 128
_LAST_WEIGHT = 0.8  # weights that fall from 1 keep the components in order


class Solution(NamedTuple):
    x: Tensor
    steps: int
    converged: bool
    objective: float = 0.0


class SharedZeros(Sparsity):
    """A count over all components, in which an entry weighs as much as the variance it carries."""

    deviations: Tensor | float = 1.0  # of the components' scores

    def pools(self, u: Tensor) -> Tensor:
        return super().pools(u * self.deviations)


def _factor(gram: Tensor) -> Tensor:
    """L with L L' = X'CX. The squares of its diagonal are the adjusted variances."""
    ridge = gram.trace() * 1e-5 + torch.finfo(gram.dtype).tiny ** 0.5  # the rank may be low
    return cholesky_ex(gram.addcmul(identity_like(gram), ridge)).L


def gradient(image: Tensor, factor: Tensor, weights: Tensor) -> Tensor:
    """Of the weighted adjusted variances, given image = C X: 2 C X T W T', T = L'^-1 diag(L)."""
    inverse = solve_triangular(factor.contiguous(), identity_like(factor), upper=False)
    return (inverse.T * (2 * weights * factor.diagonal().square()) @ inverse @ image.T).T


def tries(entries: int) -> int:
    """How many starts to make. Small problems are cheap, and their local optima differ most."""
    return min(max(_ENTRIES_TRIED // entries, 1), _MOST_TRIES)


def solve(
    covariance: Covariance, start: Tensor, penalty: Any, tol: float, max_iter: int, verbose: bool
) -> Solution:
    """Stops when some steps gain less than `tol`, and larger batches would not help."""
    x = geoopt.ManifoldParameter(start.T.contiguous().T, manifold=geoopt.EuclideanStiefel())
    group = {"params": [x], "lr": _HASTE, "auto_lr": True}
    optimizer, point = MARSADMM([group], penalty=penalty, maximize=True), x.detach()
    weights = torch.linspace(1, _LAST_WEIGHT, x.shape[1], dtype=x.dtype, device=x.device)
    batch, best, stalled, converged = max(_FIRST_BATCH, 8 * x.shape[1]), -math.inf, False, False

    def value(y: Tensor) -> tuple[float, float]:
        y = torch.nn.functional.normalize(y, dim=0)
        explained = float(weights @ _factor(covariance.rough_gram(y)).diagonal().square())
        return explained - (float(penalty(y)) if isinstance(penalty, L1) else 0), explained

    with tqdm(desc="sparse PCA", unit=" steps", disable=not verbose) as bar:
        for step in range(1, max_iter + 1):
            image = covariance.sampled(point, batch)
            factor = _factor(point.T @ image)
            x.grad = gradient(image, factor, weights)
            if isinstance(penalty, SharedZeros):
                penalty.deviations = 0.8 * penalty.deviations + 0.2 * factor.diagonal()
            optimizer.step()
            bar.update()
            if step <= RAMP or step % _CHECKED_EVERY:
                continue
            objective, explained = value(optimizer.auxiliary(x))
            bar.set_postfix(explained=f"{explained:.4f}")
            gained, best = objective - best > tol * explained, max(best, objective)
            if converged := not gained and (stalled or not covariance.rows):
                break
            stalled = not gained
            if stalled and batch * _CHECKED_EVERY < covariance.rows:
                batch *= 2  # what is left may be noise
    optimizer.finalize()
    return Solution(point, step, converged, value(point)[0])


def ordered(gram: Tensor) -> tuple[list[int], list[float]]:
    """Components by the variance that each adds to those before it, and those variances."""
    rest, variances = gram.cpu().double(), []
    order: list[int] = []
    negligible = 1e-12 * float(rest.trace())
    for _ in range(len(rest)):
        left = rest.diagonal().clone()
        left[order] = -math.inf
        order.append(best := int(left.argmax()))
        variances.append(max(float(left[best]), 0.0))
        if variances[-1] > negligible:
            rest = rest - torch.outer(rest[best], rest[best]) / variances[-1]
    return order, variances
