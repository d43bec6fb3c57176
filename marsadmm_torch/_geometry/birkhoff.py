"""geoopt.BirkhoffPolytope. Its metric is Fisher's, in which the boundary is not far away."""

import torch
from torch import Tensor

from .._tensors import doubled, factorable
from .generic import Generic

_FLOOR = 1e-8  # of an entry. The equations of the gradient are then solvable in double precision.
_BOUNDARY = (
    "it lies on the boundary of the Birkhoff polytope, where geoopt can take no step. "
    "For exact zeros, use a plain parameter with penalty=[Simplex(-1), Simplex(-2)]"
)


class Birkhoff(Generic):
    """With geoopt's own gradient and retraction."""

    def check(self, x: Tensor) -> None:
        # geoopt solves normal equations, which square what is left of a row beside its largest.
        rest = 1 - x.amax(-1)
        if (x == 0).any() or (rest < torch.finfo(x.dtype).eps ** 0.5).any():
            raise ValueError(_BOUNDARY)

    def carried(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        """It keeps its length, which geoopt's transport does not."""
        return v * (end / start).sqrt().nan_to_num(1.0, 1.0)


class StableBirkhoff(Generic):
    """For the rules that need not reproduce geoopt. It goes on to a vertex, and stays there."""

    def check(self, x: Tensor) -> None:
        if (x <= 0).any():
            raise ValueError(_BOUNDARY)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        """x (u - a - b), with an a for each row and a b for each column that make its sums 0."""
        point, force = doubled(factorable(x)), doubled(factorable(u))
        shares = point / point.sum(-1, keepdim=True)
        force = force - (shares * force).sum(-1, keepdim=True)
        links = point.mT @ shares
        # A graph's Laplacian, and a constant that fixes the mean of b.
        matrix = torch.diag_embed(links.sum(-1)) - links + 1 / x.shape[-1]
        b = torch.linalg.solve_ex(matrix, (point * force).sum(-2).unsqueeze(-1)).result
        return (point * (force - b.mT + shares @ b)).to(x.dtype).to(x.device)

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        """x + u has the right sums. The step is shortened so that no entry loses more than half."""
        u = u / self.scale
        moved = x.addcdiv(u, (u / x).amin((-2, -1), keepdim=True).mul(-2).clamp_min(1))
        moved = moved + (_FLOOR - moved.amin((-2, -1), keepdim=True)).clamp_min(0)
        moved = moved / moved.sum(-1, keepdim=True)
        return self._settled(x, moved / moved.sum(-2, keepdim=True), careful)

    def carried(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        """The same Euclidean force, so that an entry's step shrinks with the entry."""
        return self.gradient(end, v / start)

    def measure_gain(self, x: Tensor) -> Tensor:
        return x.max()

    def violation(self, x: Tensor) -> Tensor:
        return torch.cat([x.sum(-1), x.sum(-2)], -1) - 1
