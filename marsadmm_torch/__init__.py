"""MARS-ADMM: minimise E[f(x, batch)] + g(A x) over x on a manifold."""

from . import _geoopt, _moved  # noqa: F401
from ._layers import orthogonal, unit_norm
from ._minimize.result import Result
from ._minimize.run import minimize
from ._operators import FiniteDifference
from ._optimizer import MARSADMM
from ._penalties import (
    L1,
    MCP,
    Box,
    ElasticNet,
    GroupLasso,
    GroupSparsity,
    Huber,
    KeepZeros,
    L2Norm,
    LInfNorm,
    Max,
    NonNegative,
    NuclearNorm,
    Shifted,
    Simplex,
    SparseGroupLasso,
    Sparsity,
)
from ._penalties.protocol import Penalty
from ._structure.residuals import KKTResiduals

__version__ = "0.6.0"

__all__ = [
    "L1",
    "MARSADMM",
    "MCP",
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
    "Max",
    "NonNegative",
    "NuclearNorm",
    "Penalty",
    "Result",
    "Shifted",
    "Simplex",
    "SparseGroupLasso",
    "Sparsity",
    "minimize",
    "orthogonal",
    "unit_norm",
]
