"""Two ways of learning a rotation through Cayley's map."""

from typing import Any

import geoopt
import torch
from torch import nn
from torch.nn.utils.parametrizations import orthogonal

from ..problems import Params


def cayley_sgd(params: Params, lr: float, momentum: float) -> torch.optim.Optimizer:
    """geoopt's canonical Stiefel manifold retracts and transports by that map."""
    rotation: Any = params[0]
    rotation.manifold = geoopt.Stiefel()
    return geoopt.optim.RiemannianSGD([rotation], lr, momentum)


class CayleyAdam(torch.optim.Adam):
    """Adam on the free matrix behind torch's orthogonal parametrization of `params[0]`."""

    def __init__(self, params: Params, lr: float) -> None:
        self.rotation = params[0]
        self.layer: Any = nn.Linear(len(self.rotation), len(self.rotation), bias=False)
        self.layer.weight = nn.Parameter(self.rotation.detach().clone())
        super().__init__(orthogonal(self.layer, orthogonal_map="cayley").parameters(), lr)
        self.mapped = self.layer.weight

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        self.mapped.backward(self.rotation.grad)
        super().step()
        self.mapped, self.rotation.grad = self.layer.weight, None
        self.rotation.detach().copy_(self.mapped.detach())
