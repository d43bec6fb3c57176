"""Maximises the adjusted variance with MARSADMM."""

import math
import warnings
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

RAMP = 50  # steps over which a count of zeros comes in
_CHECKED_EVERY = 20
_STEP, _MOMENTUM = 0.1, 0.5  # the step is over the largest variance
_SHORTEST_STEP = 0.1  # of the first
_GAP = 0.05  # the most that a converged component has outside its non-zeros
_FIRST_BATCH = 128
_LAST_WEIGHT = 0.8  # weights that fall from 1 keep the components in order


class Solution(NamedTuple):
    x: Tensor
    steps: int
    converged: bool
    objective: float = 0.0


class Zeros(Sparsity):
    """The data say which columns belong together, and their order says nothing."""

    _steered = False


class SharedZeros(Zeros):
    """A count over all components, in which an entry weighs as much as the variance it carries."""

    deviations: Tensor | float = 1.0  # of the components' scores

    def pools(self, u: Tensor) -> Tensor:
        sizes = u.abs() * self.deviations
        # However weak, a component keeps an entry.
        return super().pools(sizes.scatter(0, sizes.argmax(0, keepdim=True), math.inf))


def _factor(gram: Tensor) -> Tensor:
    """L with L L' = X'CX. The squares of its diagonal are the adjusted variances."""
    ridge = gram.trace() * 1e-5 + torch.finfo(gram.dtype).tiny ** 0.5  # the rank may be low
    return cholesky_ex(gram.addcmul(identity_like(gram), ridge)).L


def gradient(image: Tensor, factor: Tensor, weights: Tensor) -> Tensor:
    """Of the weighted adjusted variances, given image = C X: 2 C X T W T', T = L'^-1 diag(L)."""
    inverse = solve_triangular(factor.contiguous(), identity_like(factor), upper=False)
    return (inverse.T * (2 * weights * factor.diagonal().square()) @ inverse @ image.T).T


def solve(
    covariance: Covariance, start: Tensor, penalty: Any, tol: float, max_iter: int, verbose: bool
) -> Solution:
    """Stops when some steps gain less than `tol`, and the sparse and the dense point agree."""
    x = geoopt.ManifoldParameter(start.T.contiguous().T, manifold=geoopt.EuclideanStiefel())
    # Unscaled steps, as in a power method, do not magnify rounding as an entry's own scale would.
    lr = _STEP / (float(covariance.rough_gram(start).diagonal().max()) or 1.0)
    # A threshold would let a batch's noise through, so L1 takes the rule that averages.
    lr, momentum = (lr / (1 - _MOMENTUM), None) if isinstance(penalty, L1) else (lr, _MOMENTUM)
    optimizer = MARSADMM([x], lr, momentum, penalty=penalty, maximize=True, replicated=False)
    point, group = x.detach(), optimizer.param_groups[0]
    weights = torch.linspace(1, _LAST_WEIGHT, x.shape[1], dtype=x.dtype, device=x.device)
    batch, best, converged = max(_FIRST_BATCH, 8 * x.shape[1]), -math.inf, False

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
            sparse = optimizer.auxiliary(x)
            objective, explained = value(sparse)
            bar.set_postfix(explained=f"{explained:.4f}")
            gained, best = objective - best > tol * explained, max(best, objective)
            if gained:
                continue
            if converged := bool((point - sparse).norm(dim=0).max() < _GAP):
                break
            # A shorter step makes the pull to the zeros stiffer.
            group["lr"] = max(group["lr"] / 2, _SHORTEST_STEP * lr)
            if batch * _CHECKED_EVERY < covariance.rows:
                batch *= 2  # what is left may be noise
    with warnings.catch_warnings():
        # The estimator has its own words for a fit that ends early.
        warnings.filterwarnings("ignore", "the zeros come in|to get its zeros")
        optimizer.finalize()
    return Solution(point, step, converged, value(point)[0])


def signed(vectors: Tensor) -> Tensor:
    """The columns, each with its largest entry positive, or the first of several that tie."""
    # A yes column and its no column have opposite entries, and rounding must not choose the sign.
    sizes = vectors.abs()
    tied = sizes >= (1 - torch.finfo(sizes.dtype).eps ** 0.5) * sizes.amax(0)
    return vectors * vectors.gather(0, tied.int().argmax(0, keepdim=True)).sign()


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
