"""Chooses the geometry that steps a parameter."""

import geoopt
from torch import Tensor

from .base import Geometry
from .birkhoff import Birkhoff, StableBirkhoff
from .canonical import CanonicalStiefel
from .euclidean import Euclidean
from .folded import Folded, WeightManifold
from .generic import Generic, unscaled
from .lorentz import Lorentz
from .product import product_of
from .sphere import Sphere
from .stereographic import Stereographic
from .stiefel import Stiefel

__all__ = ["Geometry", "geometry_of", "manifold_of"]

_PLAIN = geoopt.Euclidean()

# By exact type: a subclass may override any method.
_FAST: dict[type, Geometry] = {
    geoopt.Euclidean: Euclidean(),
    geoopt.Sphere: Sphere(),
    geoopt.EuclideanStiefel: Stiefel(),
    geoopt.CanonicalStiefel: CanonicalStiefel(),
}
_STEREOGRAPHIC = (geoopt.PoincareBall, geoopt.SphereProjection, geoopt.Stereographic)
_FOLDED: dict[tuple[object, ...], Geometry] = {}  # shared, so that like layers can be stacked


def manifold_of(param: Tensor) -> geoopt.Manifold:
    return getattr(param, "manifold", _PLAIN)


def geometry_of(param: Tensor, free_metric: bool = False) -> Geometry:
    """With `free_metric`, no run has to be reproduced, and the best-conditioned metric is used."""
    manifold = manifold_of(param)
    kind = type(manifold)
    if kind is WeightManifold:
        key = (type(manifold.base), manifold.ndim, manifold.transposed, manifold.dim)
        return _FOLDED.setdefault(key, Folded(_FAST[key[0]], manifold))
    if param.is_complex() and (fast := _complex_geometry(unscaled(manifold))):
        return fast
    if kind is geoopt.CanonicalStiefel and free_metric:
        return _FAST[geoopt.EuclideanStiefel]
    if kind not in _FAST or (kind is geoopt.Sphere and manifold.projector is not None):
        return _generic(manifold, free_metric)
    return _FAST[kind]


def _generic(manifold: geoopt.Manifold, free_metric: bool) -> Generic:
    base = unscaled(manifold)
    if isinstance(base, geoopt.BirkhoffPolytope):
        return (StableBirkhoff if free_metric else Birkhoff)(manifold)
    if type(base) is geoopt.Lorentz:
        return Lorentz(manifold)
    if isinstance(base, geoopt.ProductManifold):
        return product_of(manifold, [_generic(own, free_metric) for own in base.manifolds])
    if type(manifold) in _STEREOGRAPHIC and not manifold.k.ndim:
        return Stereographic(manifold)
    return Generic(manifold)


def _complex_geometry(manifold: geoopt.Manifold) -> Geometry | None:
    """geoopt's own methods take Stiefel and spheres to be real."""
    if isinstance(manifold, geoopt.Stiefel):
        return _FAST[geoopt.EuclideanStiefel]
    if isinstance(manifold, geoopt.Sphere) and manifold.projector is not None:
        raise TypeError("a complex parameter cannot lie on a sphere with a subspace, which is real")
    return _FAST[geoopt.Sphere] if isinstance(manifold, geoopt.Sphere) else None
