"""Every other manifold, through geoopt's own methods."""

import geoopt
from torch import Tensor
from torch.linalg import vector_norm

from .._tensors import Coefficient
from .base import Geometry
from .canonical import CanonicalStiefel
from .sphere import Sphere
from .stiefel import Stiefel


def unscaled(manifold: geoopt.Manifold) -> geoopt.Manifold:
    return unscaled(manifold.base) if isinstance(manifold, geoopt.Scaled) else manifold


class Generic(Geometry):
    stackable = False
    transports_by_projection = False

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold = manifold
        base = unscaled(manifold)
        self.compact = isinstance(base, geoopt.Stiefel | geoopt.Sphere)
        self._embedding = Stiefel() if isinstance(base, geoopt.Stiefel) else Sphere()

    def gradient_(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(x, u)

    def normal(self, x: Tensor, u: Tensor) -> Tensor:
        return self._embedding.normal(x, u)

    def retract_(self, x: Tensor, u: Tensor, scale: Coefficient, length: float) -> None:
        x.copy_(self.manifold.retr(x, scale * u))

    def retract_with_(
        self, x: Tensor, u: Tensor, scale: Coefficient, length: float, v: Tensor
    ) -> Tensor:
        moved, carried = self.manifold.retr_transp(x, scale * u, v)
        x.copy_(moved)
        return v.copy_(carried)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        try:
            return self.manifold.transp(start, end, v)
        except NotImplementedError:
            if isinstance(unscaled(self.manifold), geoopt.CanonicalStiefel):
                return CanonicalStiefel().transport(start, end, v)
            raise NotImplementedError(
                f"MARSADMM.paper needs transp(x, y, v), which the {self.manifold} lacks"
            ) from None

    def measure_gain(self, x: Tensor, gradient: Tensor) -> Tensor:
        # One step of power iteration: a direction that is unstable soon dominates the gradient.
        gain = vector_norm(self.gradient_(x, gradient.clone())) / vector_norm(gradient)
        manifold = self.manifold
        while isinstance(manifold, geoopt.Scaled):
            gain, manifold = gain / manifold.scale, manifold.base
        return gain.nan_to_num(0.0, 0.0)

    def violation(self, x: Tensor) -> Tensor:
        return (self.manifold.projx(x.clone()) - x) / x.abs().max().clamp_min(1)
