"""Every other manifold, through geoopt's own methods."""

import math
from collections.abc import Iterable
from contextlib import suppress

import geoopt
import torch
from geoopt.manifolds.siegel.siegel import SiegelManifold
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from .base import Axes, Geometry
from .canonical import CanonicalStiefel
from .sphere import Sphere, nearest_unit

_SORTING_STEP = 0.08
_SHRINK = 1e3  # a matrix that shrank further in one step would lose too many digits


def unscaled(manifold: geoopt.Manifold) -> geoopt.Manifold:
    return unscaled(manifold.base) if isinstance(manifold, geoopt.Scaled) else manifold


class Generic(Geometry):
    is_generic = may_raise = True
    transports_by_projection = False
    safe_length = 10.0  # for each point: exponential maps overflow not far beyond it
    tolerance = 1e-2  # some projections are iterative and inexact

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold = manifold
        self.compact = isinstance(unscaled(manifold), geoopt.Stiefel | geoopt.Sphere)
        self.is_learnt = any(param.requires_grad for param in manifold.parameters())
        while isinstance(manifold, geoopt.Scaled):
            self.scale, manifold = self.scale * float(manifold.scale.detach()), manifold.base
        self._radius = self.scale * _radius_of(manifold)

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(x, u.clone())  # Lorentz's overwrites its argument

    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        return self._settled(x, self.manifold.retr(x, u), careful)

    def retract_for_search(self, x: Tensor, u: Tensor) -> Tensor:
        if type(self.manifold) is geoopt.SymmetricPositiveDefinite:
            return _on_spd(x, u)
        moved = self.manifold.retr(x, u)
        if any(isinstance(own, geoopt.Lorentz) for own in self.manifold.modules()):
            return x + (moved - self.manifold.retr(x, 0 * u))  # even that moves x by 5e-9
        return moved

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        return self.retract(x, self.tangent(x, u), careful)

    def retract_with(self, x: Tensor, u: Tensor, v: Tensor, careful: bool) -> tuple[Tensor, Tensor]:
        moved, carried = self.manifold.retr_transp(x, u, v)
        return self._settled(x, moved, careful), carried if careful else _if_finite(carried, v)

    def transport(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        try:
            return self.manifold.transp(start, end, v)
        except NotImplementedError:
            if isinstance(unscaled(self.manifold), geoopt.CanonicalStiefel):
                return CanonicalStiefel().transport(start, end, v)
            raise NotImplementedError(
                f"MARSADMM.paper needs transp(x, y, v), which the {self.manifold} lacks"
            ) from None

    def carried(self, start: Tensor, end: Tensor, v: Tensor) -> Tensor:
        if not self.compact and end.isfinite().all():
            with suppress(NotImplementedError):
                v = _if_finite(self.transport(start, end, v), v)
        return self.tangent(end, v)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """It leaves a tangent vector as it is, which geoopt's `proju` does not always do."""
        base = unscaled(self.manifold)
        if isinstance(base, geoopt.Stiefel):
            return geoopt.EuclideanStiefel().proju(x, u)
        if isinstance(base, SiegelManifold | geoopt.SymmetricPositiveDefinite):
            return (u + u.mT) / 2
        if isinstance(base, geoopt.BirkhoffPolytope):
            u = u - u.mean(-1, keepdim=True)
            return u - u.mean(-2, keepdim=True)
        return u if isinstance(base, geoopt.Stereographic) else base.proju(x, u)

    def nearest(self, x: Tensor) -> Tensor:
        return projected(self.manifold, x)

    def covector(self, x: Tensor, u: Tensor) -> Tensor:
        if isinstance(self.manifold, geoopt.SymmetricPositiveDefinite | geoopt.Stereographic):
            return self.tangent(x, u)
        # The adjoint of `tangent`, which on the hyperboloid is no orthogonal projection.
        with torch.enable_grad():
            v = torch.zeros_like(x, requires_grad=True)
            return torch.autograd.grad(self.tangent(x, v), v, u)[0]

    def smallest_entry(self, shape: tuple[int, ...]) -> float:
        """Curvature gives a length of its own."""
        if self.compact or isinstance(unscaled(self.manifold), geoopt.Euclidean):
            return super().smallest_entry(shape)
        entries = math.prod(shape[len(shape) - self.manifold.ndim :]) or 1
        return self._radius / math.sqrt(entries)

    def fastest(self, shape: tuple[int, ...]) -> float:
        """Far out in a hyperbolic space, points can no longer pass each other. So a crowd of them
        has to spread slowly, and sort itself by direction on the way."""
        if not _is_hyperbolic(self.manifold):
            return math.inf
        return max(_SORTING_STEP, (self._points(shape) or 1) ** -0.5)

    def longest_step(self, shape: tuple[int, ...]) -> float:
        return self.safe_length * self._radius * math.sqrt(self._points(shape))

    def _points(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[: len(shape) - self.manifold.ndim])

    def squares(self, x: Tensor, u: Tensor) -> Tensor:
        # A point's entries share alike: scaling them apart could turn the step uphill.
        batch = x.shape[: x.ndim - self.manifold.ndim]
        inner = self.manifold.inner(x, u, u, keepdim=True).abs()  # an indefinite form rounds
        inner = inner.reshape(*batch, *[1] * self.manifold.ndim)
        return inner.expand(x.shape) / math.prod(x.shape[len(batch) :])

    def measure_gain(self, x: Tensor) -> Tensor:
        v = torch.arange(x.numel(), device=x.device).view(x.shape).to(x.dtype).cos()
        for _ in range(2):  # power iteration
            v = self.gradient(x, v / vector_norm(v))
        gain, manifold = vector_norm(v), self.manifold
        while isinstance(manifold, geoopt.Scaled):
            gain, manifold = gain / manifold.scale, manifold.base
        return gain.nan_to_num(1.0, 1.0)

    def at_limit(self, x: Tensor) -> Tensor | None:
        """geoopt keeps a ball's points this far inside its rim. `algorithm.h` has the same test."""
        if not isinstance(base := unscaled(self.manifold), geoopt.Stereographic):
            return None
        margin = 4e-3 if x.dtype is torch.float32 else 1e-5
        return -base.k * (x * x).sum(-1, keepdim=True) > (1 - margin) ** 2 - margin / 8

    def axes(self, ndim: int) -> tuple[Axes, Axes]:
        if not self.compact:
            return (), ()
        is_sphere = isinstance(unscaled(self.manifold), geoopt.Sphere)
        return (Sphere() if is_sphere else CanonicalStiefel()).axes(ndim)

    def violation(self, x: Tensor) -> Tensor:
        x = x.nan_to_num(0.0, 0.0, 0.0)  # its norm shows these, and some projections raise on them
        return (projected(self.manifold, x) - x).abs() / x.abs().max().clamp_min(1)

    def _settled(self, x: Tensor, moved: Tensor, careful: bool) -> Tensor:
        """Exponential maps and rotations leave a point that is off the manifold off it."""
        if not careful:
            return _if_finite(moved, x)
        off = moved.isfinite().all() and self.violation(moved).max() > self.tolerance
        return projected(self.manifold, moved) if off else moved


def _on_spd(x: Tensor, u: Tensor) -> Tensor:
    """Where u is t times x, the result is t + sqrt(1 + t^2) times x.

    geoopt's retraction at most halves an eigenvalue, and rises again if the step is longer.
    """
    root = torch.linalg.cholesky(x)
    half = solve_triangular(root, u, upper=False)
    t, vectors = torch.linalg.eigh(solve_triangular(root, half.mT, upper=False))
    vectors = root @ vectors
    change = vectors * t.clamp_min(-_SHRINK).asinh().expm1().unsqueeze(-2) @ vectors.mT
    return x + (change + change.mT) / 2


def _is_hyperbolic(manifold: geoopt.Manifold) -> bool:
    if isinstance(base := unscaled(manifold), geoopt.ProductManifold):
        return any(map(_is_hyperbolic, base.manifolds))
    if isinstance(base, geoopt.Stereographic):
        return bool((base.k < 0).any())
    return isinstance(base, geoopt.Lorentz)


def _radius_of(manifold: geoopt.Manifold) -> float:
    """The length at which the curvature is felt, but at most 1: a flat space has one too."""
    if isinstance(manifold, geoopt.Stereographic):
        return max(float(manifold.k.detach().abs().max()), 1.0) ** -0.5
    if isinstance(manifold, geoopt.Lorentz):
        return min(float(manifold.k.detach().min()), 1.0) ** 0.5
    return 1.0


def _if_finite(new: Tensor, old: Tensor) -> Tensor:
    """Nobody looks at an ordinary step, so one that geoopt's methods spoil is not taken."""
    return torch.where(new.isfinite().all(), new, old)


def packed(parts: Iterable[Tensor], like: Tensor) -> Tensor:
    """The parts of a product's factors, side by side along the last dimension."""
    return torch.cat([own.unsqueeze(-1).flatten(like.ndim - 1) for own in parts], -1)


def projected(manifold: geoopt.Manifold, x: Tensor) -> Tensor:
    if type(base := unscaled(manifold)) is geoopt.ProductManifold:
        return packed(map(projected, base.manifolds, base.unpack_tensor(x)), x)
    return manifold.projx(nearest_unit(x) if isinstance(base, geoopt.Sphere) else x.clone())
