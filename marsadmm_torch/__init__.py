"""MARS-ADMM: minimise E[f(x, batch)] + g(A x) over x on a manifold."""

from . import _geoopt  # noqa: F401
from ._kkt import KKTResiduals
from ._layers import orthogonal, unit_norm
from ._operators import FiniteDifference
from ._optimizer import MARSADMM
from ._penalties import (
    L1,
    Box,
    ElasticNet,
    GroupLasso,
    GroupSparsity,
    Huber,
    KeepZeros,
    L2Norm,
    LInfNorm,
    NonNegative,
    NuclearNorm,
    Shifted,
    SparseGroupLasso,
    Sparsity,
)

__version__ = "0.4.0"

__all__ = [
    "L1",
    "MARSADMM",
    "Box",
    "ElasticNet",
    "FiniteDifference",
    "GroupLasso",
    "GroupSparsity",
    "Huber",
    "KKTResiduals",
    "KeepZeros",
    "L2Norm",
    "LInfNorm",
    "NonNegative",
    "NuclearNorm",
    "Shifted",
    "SparseGroupLasso",
    "Sparsity",
    "orthogonal",
    "unit_norm",
]
