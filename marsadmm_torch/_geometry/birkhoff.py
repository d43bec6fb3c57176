"""geoopt.BirkhoffPolytope. Its metric is Fisher's, in which the boundary is not far away."""

import torch
from torch import Tensor

from .generic import Generic


class Birkhoff(Generic):
    def check(self, x: Tensor) -> None:
        # geoopt solves normal equations, which square what is left of a row beside its largest.
        rest = 1 - x.amax(-1)
        if (x == 0).any() or (rest < torch.finfo(x.dtype).eps ** 0.5).any():
            raise ValueError(
                "it lies on the boundary of the Birkhoff polytope, where geoopt can take no step. "
                "For exact zeros, use a plain parameter with penalty=[Simplex(-1), Simplex(-2)]"
            )

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        """An entry is multiplied by exp(u / x), so the step is shortened until that is moderate."""
        most = (u / x).abs().amax((-2, -1), keepdim=True) / self.scale
        return self.retract(x, u / most.clamp_min(1), careful)

    def carried(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        """It keeps its length, which geoopt's transport does not."""
        return v * (end / start).sqrt().nan_to_num(1.0, 1.0)
