"""The penalties g, a family a file. Optimizers pickled by release 0.1 look for them here."""

from .convex import (
    L1,
    Box,
    ElasticNet,
    GroupLasso,
    Huber,
    L2Norm,
    LInfNorm,
    NonNegative,
    NuclearNorm,
    Shifted,
    SparseGroupLasso,
    _RowGroups,
)
from .counts import GroupSparsity, KeepZeros, Sparsity

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "GroupSparsity",
    "Huber",
    "KeepZeros",
    "L2Norm",
    "LInfNorm",
    "NonNegative",
    "NuclearNorm",
    "Shifted",
    "SparseGroupLasso",
    "Sparsity",
    "_RowGroups",
]
