"""How far a point is from the conditions of optimality."""

from typing import NamedTuple

from torch import Tensor
from torch.linalg import vector_norm

from .._penalties.strength import Prox


class KKTResiduals(NamedTuple):
    """Norms over all parameters; all three are zero at a stationary point.

    Example:
        >>> stationarity, subgradient, feasibility = optimizer.kkt()
    """

    stationarity: float  # |grad F(x) - P(A' lambda_bar)|
    subgradient: float  # the distance from -lambda_bar to the subdifferential of g at y
    feasibility: float  # |A x - y|


def subgradient_residual(prox: Prox, y: Tensor, m: Tensor, step: float) -> float:
    """|prox(y + step m, step) - y|, which is 0 just if m is a subgradient at y.

    Over the step, it rises to the distance from m to the subdifferential as the step falls to 0.
    """
    return float(vector_norm(prox(y + step * m, step) - y))
