"""The penalties g, a family a file. Optimizers pickled by release 0.1 look for them here."""

from .constraints import Box, NonNegative, Simplex
from .counts import GroupSparsity, KeepZeros, Sparsity
from .entrywise import L1, MCP, ElasticNet, Huber
from .groups import GroupLasso, SparseGroupLasso, _RowGroups
from .norms import L2Norm, LInfNorm, Max, NuclearNorm
from .shifted import Shifted

__all__ = [
    "L1",
    "MCP",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "GroupSparsity",
    "Huber",
    "KeepZeros",
    "L2Norm",
    "LInfNorm",
    "Max",
    "NonNegative",
    "NuclearNorm",
    "Shifted",
    "Simplex",
    "SparseGroupLasso",
    "Sparsity",
    "_RowGroups",
]
