"""What the methods are asked to solve."""

from .classic import (
    EVERYTHING,
    Batch,
    Params,
    Problem,
    as_sum,
    classifier,
    gaussian_data,
    network,
    noisy_labels,
    quadratic,
    ring_laplacian,
    sparse_pca,
)

__all__ = [
    "EVERYTHING",
    "Batch",
    "Params",
    "Problem",
    "as_sum",
    "classifier",
    "gaussian_data",
    "network",
    "noisy_labels",
    "quadratic",
    "ring_laplacian",
    "sparse_pca",
]
