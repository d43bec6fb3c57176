"""MARS-ADMM: minimise E[f(x, batch)] + g(A x) over x on a manifold."""

from ._kkt import KKTResiduals
from ._operators import FiniteDifference
from ._optimizer import MARSADMM
from ._penalties import (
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
)

__all__ = [
    "L1",
    "MARSADMM",
    "Box",
    "ElasticNet",
    "FiniteDifference",
    "GroupLasso",
    "Huber",
    "KKTResiduals",
    "L2Norm",
    "LInfNorm",
    "NonNegative",
    "NuclearNorm",
    "Shifted",
    "SparseGroupLasso",
]
