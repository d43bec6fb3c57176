"""Statistical problems that are ill-conditioned, as real ones are. All are in float64."""

import torch
from torch import Tensor

from marsadmm_torch import L1, Box

from .field import PLAIN, Instance

_LARGEST_COUNT = 5e6


def halves_cca(images: Tensor, weight: float, pairs: int = 5) -> Instance:
    """Sparse CCA between the upper and the lower half of each image, from plain CCA's answer."""
    covariance = images.double().T.cov()
    inked, upper = covariance.diag() > 1e-3, torch.arange(len(covariance)) < len(covariance) // 2
    halves = (inked & upper, inked & ~upper)
    own, cross = [covariance[a][:, a] for a in halves], covariance[halves[0]][:, halves[1]]
    whitening = [torch.linalg.cholesky(matrix).inverse().T for matrix in own]
    left, _, right = torch.linalg.svd(whitening[0].T @ cross @ whitening[1])
    start = torch.cat([whitening[0] @ left[:, :pairs], whitening[1] @ right[:pairs].T])
    eye = torch.eye(pairs, dtype=torch.float64)

    def correlation(x: Tensor) -> Tensor:
        u, v = x.split(cross.shape)
        return -(u * (cross @ v)).sum()

    def grams(x: Tensor) -> Tensor:
        return torch.stack([u.T @ (matrix @ u) for u, matrix in zip(x.split(cross.shape), own)])

    return Instance(PLAIN, start, correlation, [(L1(weight), None), (Box(eye, eye), grams)])


def poisson_lasso(share: float, rows: int = 200, columns: int = 5000) -> Instance:
    """Ten columns matter. The weight is that share of the least one that leaves only zeros."""
    design = torch.randn(rows, columns, dtype=torch.float64)
    signal = design[:, :10] @ torch.randn(10, dtype=torch.float64)
    signal = signal * signal[signal.abs().argmax()].sign()
    counts = torch.poisson(_LARGEST_COUNT ** (signal / signal.max()))
    weight = share * float((design.T @ (counts - 1)).abs().max()) / rows

    def deviance(x: Tensor) -> Tensor:
        predictor = design @ x
        return (predictor.exp() - counts * predictor).mean()

    return Instance(PLAIN, design.new_zeros(columns), deviance, [(L1(weight), None)])
