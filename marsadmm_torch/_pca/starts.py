"""Where the search for sparse components starts."""

from typing import Any

import torch
from torch import Tensor

from .._geometry.stiefel import householder_q, nearest_orthonormal
from .covariance import Covariance
from .solve import ordered, signed

_VARIMAX_ROUNDS = 100
_SURVIVING = 0.93
_FEW_ENTRIES, _FURTHER_TURNS = 1000, 3


def starts(covariance: Covariance, principal: Tensor, penalty: Any) -> list[Tensor]:
    """Bases of the principal components' span, the strongest vector first. No seed plays a part.

    Small problems get several: they are cheap, and their local optima differ most.
    """
    count = principal.shape[1]
    principal = signed(principal)  # The starts must not depend on the eigensolver's signs.
    if principal.numel() <= _FEW_ENTRIES and count > 1:
        generator = torch.Generator().manual_seed(0)
        turns = torch.randn(_FURTHER_TURNS, count, count, generator=generator, device="cpu")
        bases = [_varimax(principal), principal, *(principal @ householder_q(turns.to(principal)))]
    else:
        bases = [principal if _survives(covariance, principal, penalty) else _varimax(principal)]
    return [x[:, covariance.rough_gram(x).diagonal().argsort(descending=True)] for x in bases]


def _survives(covariance: Covariance, principal: Tensor, penalty: Any) -> bool:
    """Whether the zeros cost them little. Turning would then only correlate their scores."""
    cut = torch.nn.functional.normalize(penalty.prox(principal, 1.0), dim=0)
    left, whole = (sum(ordered(covariance.rough_gram(x))[1]) for x in (cut, principal))
    return left > _SURVIVING * whole


def _varimax(vectors: Tensor) -> Tensor:
    """The orthonormal basis of their span whose squared entries vary most, by Kaiser's rule."""
    turned = vectors
    for _ in range(_VARIMAX_ROUNDS):
        slope = turned * ((squares := turned.square()) - squares.mean(0))
        turned, before = vectors @ nearest_orthonormal(vectors.T @ slope), turned
        if (turned - before).norm(dim=0).max() < 1e-3:
            break
    return turned
