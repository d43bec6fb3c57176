"""geoopt.EuclideanStiefel."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, matrix_norm, solve_triangular

from .._tensors import doubled, factorable, identity_like
from .base import STIEFEL, Axes, Geometry

# A move this long leaves X + U well conditioned and in X's component, whatever its direction.
_LONGEST_MOVE = 0.8
_WIDEST_LEVELLED = 128  # beyond it, products of p x p matrices would double the step's cost
# Each is the odd quintic that is nearest to 1 on what the one before it leaves of [0.005, 1], with
# 1% to spare at the top for rounding. Singular values in that range end between 0.5 and 1.5.
_NEWTON_SCHULZ = ((8.2186, -23.72, 17.2185), (3.8833, -2.8411, 0.5331), (3.1668, -2.3316, 0.4773))


def _is_by_columns(x: Tensor) -> bool:
    return x.stride(-2) < x.stride(-1)


def _times(x: Tensor, square: Tensor) -> Tensor:
    """X S, laid out like X: entrywise operators on lists are slow where the strides differ."""
    return (square.mT @ x.mT).mT if _is_by_columns(x) else x @ square


def _add_product(u: Tensor, a: Tensor, b: Tensor, factor: float) -> Tensor:
    """U + factor A B in one operator, for any batch dimensions."""
    if u.ndim == 2:
        return torch.addmm(u, a, b, alpha=factor)
    batches = (tensor[None].flatten(0, -3) for tensor in (u, a, b))
    return torch.baddbmm(*batches, alpha=factor).view(u.shape)


def _cholesky(gram: Tensor) -> Tensor:
    """R, where R'R = gram."""
    return cholesky_ex(gram).L.mH


def _over(a: Tensor, r: Tensor) -> Tensor:
    """A R^-1. Contiguous operands and no out=: Apple's solver ignores strides."""
    return solve_triangular(r.contiguous(), a.contiguous(), upper=True, left=False)


def _q_of(z: Tensor, careful: bool) -> Tensor:
    if careful:
        return householder_q(z)
    r = _cholesky(z.mH @ z)
    if z.shape[-2] > 2 * z.shape[-1]:  # a product is much faster than a solve for many rows
        return _times(z, _over(identity_like(r).expand_as(r), r))
    return _over(z, r)


def householder_q(z: Tensor) -> Tensor:
    """The Q of Z = QR with R's diagonal positive, however ill-conditioned Z is."""
    q, r = torch.linalg.qr(factorable(z))
    return torch.where(r.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2) < 0, -q, q).to(z.device)


def nearest_orthonormal(z: Tensor) -> Tensor:
    """The polar factor, worked out in double precision."""
    left, _, right = torch.linalg.svd(doubled(factorable(z)), full_matrices=False)
    return (left @ right).to(z.dtype).to(z.device)


@lru_cache(maxsize=256)
def _probe(p: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A row in which every column counts, and neighbours differ."""
    return 0.5 + (torch.arange(p, device=device)[None] * 37 % 64).to(dtype) / 128


class Stiefel(Geometry):
    """X of shape (..., n, p) with X'X = I, in O(n p^2). For a complex X, ' conjugates too.

    Gradient U - X sym(X'U). Retraction: the Q of Z = X + U = QR, R's diagonal positive.
    """

    compiled = STIEFEL
    safe_length = 8.0  # Z'Z = I + U'U then has a condition number of at most 65

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        inner = x.mH @ u
        inner = inner + inner.mH
        if _is_by_columns(x):
            return _add_product(u.mT, inner.mT, x.mT, -0.5).mT
        return _add_product(u, x, inner, -0.5)

    def retract(self, x: Tensor, u: Tensor, careful: bool = False) -> Tensor:
        return _q_of(x + u, careful)

    def retract_any(self, x: Tensor, u: Tensor, careful: bool) -> Tensor:
        length = matrix_norm(u, keepdim=True).clamp_min(_LONGEST_MOVE)
        z = x.addcdiv(u, length, value=_LONGEST_MOVE)
        if x.shape[-1] > _WIDEST_LEVELLED:
            return _q_of(z, careful)
        # QR alone drops the normal part of U obliquely, and a run without noise can then go in
        # circles. Z L, with L about (Z'Z)^(-1/2), drops it orthogonally, in p x p products.
        gram = z.mH @ z
        excess = gram - (eye := identity_like(gram))
        level = eye.addcdiv(excess, matrix_norm(excess, keepdim=True).clamp_min(1), value=-0.5)
        if careful:
            return householder_q(z @ level)
        return _times(z, _over(level, _cholesky(level @ gram @ level)))

    def orthogonalised(self, u: Tensor, like: Tensor) -> Tensor:
        def resized(a: Tensor, length: Tensor | float) -> Tensor:
            norm = matrix_norm(a, keepdim=True)
            return a * torch.where(norm > 0, length / norm, 0.0)

        u = resized(u, 1.0)
        for first, third, fifth in _NEWTON_SCHULZ:
            gram = u.mH @ u
            lower = third * gram + first * identity_like(gram)
            u = _times(u, _add_product(lower, gram, gram, fifth))
        return resized(u, matrix_norm(like, keepdim=True))

    def nearest(self, x: Tensor) -> Tensor:
        return nearest_orthonormal(x)

    def violation(self, x: Tensor) -> Tensor:
        """(I - X'X) v for a fixed v, in O(n p)."""
        v = _probe(x.shape[-1], x.dtype, x.device)
        error = _add_product(v.expand(*x.shape[:-2], -1, -1), v @ x.mH, x, -1)
        return error.abs() if x.is_complex() else error

    def distance(self, x: Tensor) -> Tensor:
        return (x.mH @ x - identity_like(x)).abs().max()

    def axes(self, ndim: int) -> tuple[Axes, Axes]:
        return (ndim - 2,), (ndim - 1,)
