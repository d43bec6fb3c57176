"""Maximises the adjusted variance with MARSADMM."""

import math
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from tqdm.auto import tqdm

from .._optimizer import MARSADMM
from .._penalties import L1
from .._tensors import identity_like
from .covariance import Covariance

RAMP = 50  # steps over which a count of zeros comes in
_CHECKED_EVERY = 50
_FIRST_BATCH = 128
_LAST_WEIGHT = 0.8  # weights that fall from 1 keep the components in order


class Solution(NamedTuple):
    x: Tensor
    steps: int
    converged: bool


def _factor(gram: Tensor) -> Tensor:
    """L with L L' = X'CX. The squares of its diagonal are the adjusted variances."""
    ridge = gram.trace() * 1e-5 + torch.finfo(gram.dtype).tiny ** 0.5  # the rank may be low
    return cholesky_ex(gram.addcmul(identity_like(gram), ridge)).L


def gradient(x: Tensor, image: Tensor, weights: Tensor) -> Tensor:
    """Of the weighted adjusted variances, given image = C X: 2 C X T W T', T = L'^-1 diag(L)."""
    factor = _factor(x.T @ image)
    inverse = solve_triangular(factor.contiguous(), identity_like(factor), upper=False)
    return image @ (inverse.T * (2 * weights * factor.diagonal().square()) @ inverse)


def solve(
    covariance: Covariance, start: Tensor, penalty: Any, tol: float, max_iter: int, verbose: bool
) -> Solution:
    """Stops when some steps gain less than `tol`, and larger batches would not help."""
    x = geoopt.ManifoldParameter(start.T.contiguous().T, manifold=geoopt.EuclideanStiefel())
    optimizer, point = MARSADMM([x], penalty=penalty, maximize=True), x.detach()
    weights = torch.linspace(1, _LAST_WEIGHT, x.shape[1], dtype=x.dtype, device=x.device)
    batch, best, stalled, converged = max(_FIRST_BATCH, 8 * x.shape[1]), -math.inf, False, False

    def value() -> tuple[float, float]:
        y = torch.nn.functional.normalize(optimizer.auxiliary(x), dim=0)
        explained = float(weights @ _factor(covariance.rough_gram(y)).diagonal().square())
        return explained - (float(penalty(y)) if isinstance(penalty, L1) else 0), explained

    with tqdm(desc="sparse PCA", unit=" steps", disable=not verbose) as bar:
        for step in range(1, max_iter + 1):
            x.grad = torch.empty_like(point).copy_(
                gradient(point, covariance.sampled(point, batch), weights)
            )
            optimizer.step()
            bar.update()
            if step <= RAMP or step % _CHECKED_EVERY:
                continue
            objective, explained = value()
            bar.set_postfix(explained=f"{explained:.4f}")
            gained, best = objective - best > tol * explained, max(best, objective)
            if converged := not gained and (stalled or not covariance.rows):
                break
            stalled = not gained
            if stalled and batch * _CHECKED_EVERY < covariance.rows:
                batch *= 4  # what is left may be noise
    optimizer.finalize()
    return Solution(point, step, converged)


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
