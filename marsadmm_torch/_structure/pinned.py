"""Finds a point of a manifold near `target` that keeps target's `pinned` entries exactly.

Where there is none, the entries in the way fall back on the iterate x.
"""

import itertools
import math
from collections.abc import Callable
from enum import Enum, auto

import geoopt
import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import embedding_bag

from .._geometry.generic import projected
from .._geometry.sphere import nearest_unit
from .._geometry.stiefel import Stiefel, nearest_orthonormal
from .._penalties.room import backbone
from .._tensors import doubled, factorable, identity_like

Projection = Callable[[Tensor, Tensor, Tensor], Tensor]

_NEWTON_STEPS = 100
_PATIENCE = 8
_CG_STEPS = 60
_ALTERNATIONS = 1000
# They rise slowly, since a solve that has only stalled must not cost large entries.
_PARTING_LEVELS = (*(0.003 * 1.35**power for power in range(20)), 1, 1, math.inf)
_SPARING_ATTEMPTS, _MOST_LEVERS = 6, 16  # the latter for each column
_TRACE = 1e-15  # of an entry that gives way: it still counts as a non-zero, and no sum notices it
_LEAST_SPARSE_ENTRIES, _MOST_SPARSE_SHARE = 2**17, 0.2  # where skipping the zeros pays


class Pins(Enum):
    """What gives way on Stiefel, where no point near the target keeps all of them."""

    SOFT = auto()  # pins do
    FIRM = auto()  # free entries do, and become 0
    EXACT = auto()  # free entries nearly vanish, so that the zeros are no more than the pins


def pinned_sphere(x: Tensor, target: Tensor, pinned: Tensor) -> Tensor:
    free = target * ~pinned
    room = 1 - (target - free).abs().square().sum(-1, keepdim=True)
    length = vector_norm(free, dim=-1, keepdim=True)
    point = torch.where(pinned, target, free / length * room.sqrt())
    possible = (length > 0) & (room >= 0)
    if x.shape[-1] == 1:  # two points, with no way from one to the other
        possible &= (point * x.conj()).real > 0
    return torch.where(possible, point, nearest_unit(x))


def pinned_generic(manifold: geoopt.Manifold, x: Tensor, target: Tensor, pinned: Tensor) -> Tensor:
    """Alternating projections."""
    tolerance = 10 * torch.finfo(x.dtype).eps
    point = target
    for _ in range(_ALTERNATIONS):
        nearest = projected(manifold, point)
        if not nearest.isfinite().all():
            break
        point = torch.where(pinned, target, nearest)
        if (point - nearest).abs().max() <= tolerance * nearest.abs().max():
            # A zero may lie on the boundary, from which the manifold cannot step (Birkhoff).
            onward = manifold.retr(point, torch.zeros_like(point))
            if manifold.check_point_on_manifold(point) and onward.isfinite().all():
                return point
            break
    return x


def pinned_stiefel(
    x: Tensor, target: Tensor, pinned: Tensor, pins: Pins = Pins.SOFT, leeway: float = math.inf
) -> Tensor:
    """A soft pin gives way sooner than have the point move by much more than `leeway`."""
    if x.ndim > 2:
        return torch.stack([pinned_stiefel(*own, pins, leeway) for own in zip(x, target, pinned)])
    iterate, wanted, free = doubled(factorable(x)), doubled(factorable(target)), ~factorable(pinned)
    # Square matrices come in two components, and a run never leaves its own.
    square, release = len(x) == x.shape[1] and not x.is_complex(), pins is Pins.SOFT
    for share in (0.0, 0.5, 1.0):
        start = torch.where(free, wanted.lerp(iterate, share), wanted) if share else wanted
        if release:
            point = _solved(iterate, start, free, x.dtype, leeway)
        else:
            point = _parted(start, free, x.dtype, _TRACE * (pins is Pins.EXACT))
        if not square or torch.slogdet(point).sign * torch.slogdet(iterate).sign >= 0:
            return point.to(x.dtype).to(x.device)
        if not release:
            # The zeros come first. The weakest vector's sign is the least change that keeps them.
            point[:, (point * iterate).sum(0).argmin()] *= -1
            return point.to(x.dtype).to(x.device) + 0
    return nearest_orthonormal(x)


def _accepted(point: Tensor, dtype: torch.dtype) -> float:
    """Of the residual's norm. Rounding a wide matrix to float32 leaves several 1e-6 anyway."""
    return 5e-13 if dtype.to_real() == torch.float64 else 3e-6 * max(point.shape[1] / 64, 1) ** 0.5


def _parted(point: Tensor, free: Tensor, dtype: torch.dtype, trace: float) -> Tensor:
    """Where two columns cannot be made orthogonal, one of them gives way in the rows they share.

    The smallest entries are the first to fall to `trace`. In the end no two columns need overlap.
    """
    accepted, own = _accepted(point, dtype), backbone(point * free, Stiefel())
    point, free = point.contiguous(), free.clone(memory_format=torch.contiguous_format)
    wanted = point != 0
    point, residual = _orthonormalize(point, free.to(dtype), accepted / 2)
    for level in _PARTING_LEVELS:
        if vector_norm(residual) <= accepted:
            break
        errors, rank = residual.abs().fill_diagonal_(0), (point * free).abs() + 2 * own
        clashes = errors >= 0.1 * errors.max() if level < math.inf else errors >= 0
        for column in clashes.any(0).nonzero().flatten().tolist():
            beaten = rank[:, column] < rank[:, clashes[column]].amax(1).clamp_max(level)
            beaten &= free[:, column] & ~own[:, column]
            point[beaten, column] = trace * point[beaten, column].sgn().masked_fill(
                point[beaten, column] == 0, 1
            )
            free[beaten, column] = False
        point, residual = _orthonormalize(point, free.to(dtype), accepted / 2)
    # An entry that has converged to 0 would be one zero too many.
    return point.masked_fill(wanted & free & (point.abs() < trace), trace) + 0


def _solved(
    iterate: Tensor, point: Tensor, free: Tensor, dtype: torch.dtype, leeway: float
) -> Tensor:
    accepted = _accepted(point, dtype)
    if leeway < math.inf:  # any point of the manifold is that far
        leeway = max(leeway, float(vector_norm(_residual(point))))
    release = (~free.any(0)).expand_as(free)  # empty columns
    for attempt in itertools.count():
        point, free = (
            torch.where(release, iterate, point).contiguous(),
            (free | release).contiguous(),
        )
        point, residual = _orthonormalize(point, free.to(dtype), accepted / 2, leeway)
        if vector_norm(residual) <= accepted:
            return point
        if free.all():
            break
        release = _levers(iterate, free, residual, attempt)
    return nearest_orthonormal(iterate)


def _levers(x: Tensor, free: Tensor, residual: Tensor, attempt: int) -> Tensor:
    """The pinned entries to give up, so that the worst pairs of columns can become orthogonal.

    At first it is one for each pair, where the other column is largest. Then they get more.
    """
    errors = residual.abs()
    i, j = (errors >= 0.1 ** (2 * attempt + 1) * errors.max()).triu().nonzero().T
    if attempt < _SPARING_ATTEMPTS and len(i) <= _MOST_LEVERS * len(errors):
        sizes, rows = (x[:, j].abs() * ~free[:, i]).max(0)
        if (sizes > 0).any():
            return torch.zeros_like(free).index_put_((rows, i), sizes > 0, accumulate=True)
    count = min(len(i) * 4 ** max(attempt - _SPARING_ATTEMPTS + 1, 0), int((~free).sum()))
    benefit = (x @ residual).abs().masked_fill(free, -1).flatten()
    release = torch.zeros_like(benefit, dtype=torch.bool)
    return release.index_fill(0, benefit.topk(count).indices, True).view(free.shape)


def _orthonormalize(
    x: Tensor, mask: Tensor, goal: float, leeway: float = math.inf
) -> tuple[Tensor, Tensor]:
    """Levenberg-Marquardt on X'X = I over the free entries. Also returns X'X - I.

    Only x and its residual need double precision. The moves are found in the mask's dtype.
    """
    free = x * mask
    room = (1 - (x - free).abs().square().sum(0)).clamp_min(0) / free.abs().square().sum(0)
    x = x + free * (room.sqrt().nan_to_num(1.0, 1.0) - 1)  # lengths first: that part is exact
    residual = _residual(x)
    errors = [float(vector_norm(residual))]
    least_caution = leeway**-2  # no step is longer than 1 / sqrt(caution)
    caution = max(1.0, least_caution)
    for _ in range(_NEWTON_STEPS):
        stalled = len(errors) > _PATIENCE and errors[-1] > 0.5 * errors[-_PATIENCE]
        if errors[-1] <= goal or stalled:
            break
        damping, rough = caution * float(residual.abs().max()) ** 2, x.to(mask.dtype)
        multiplier = solve_multiplier(rough, mask, residual.to(mask.dtype), damping, 1e-2)
        trial = x - (rough @ multiplier).mul_(mask)
        trial_residual = _residual(trial)
        error = float(vector_norm(trial_residual))
        if error < errors[-1]:
            x, residual, caution = trial, trial_residual, max(caution / 3, least_caution)
        else:
            caution *= 10
        errors.append(min(errors[-1], error))
    return x, residual


def _residual(x: Tensor) -> Tensor:
    gram = x.mH @ x
    return (gram + gram.mH) / 2 - identity_like(gram)


def solve_multiplier(
    x: Tensor, mask: Tensor, residual: Tensor, damping: float, tolerance: float = 1e-4
) -> Tensor:
    """The symmetric S with 2 sym(X'(mask * X S)) + damping S = residual.

    Preconditioned conjugate gradients: the p^2 x p^2 system is never formed.
    """
    times, transposed_times = _products_with(x), _products_with(x.mH)
    overlap = x.abs().square().mT @ mask.real
    diagonal = overlap + overlap.mT + damping
    solution = torch.zeros_like(residual)
    search = residual / diagonal
    alignment = (residual.conj() * search).real.sum()
    goal = tolerance * alignment
    for _ in range(_CG_STEPS):
        half = transposed_times(times(search).mul_(mask))
        image = half + half.mH + damping * search
        length = alignment / (search.conj() * image).real.sum()
        solution += length * search
        residual = residual - length * image
        preconditioned = residual / diagonal
        previous, alignment = alignment, (residual.conj() * preconditioned).real.sum()
        if not alignment > goal:
            break
        search = preconditioned + alignment / previous * search
    return solution


def _products_with(a: Tensor) -> Callable[[Tensor], Tensor]:
    """b -> a @ b. As weighted sums of b's rows, that is faster than torch's sparse product."""
    if a.numel() < _LEAST_SPARSE_ENTRIES or a.dtype != torch.float32:
        return a.matmul
    if (kept := a != 0).sum() > _MOST_SPARSE_SHARE * a.numel():
        return a.matmul
    rows, columns = kept.contiguous().nonzero(as_tuple=True)
    starts = torch.searchsorted(rows.contiguous(), torch.arange(len(a), device=a.device))
    columns, values = columns.contiguous(), a[rows, columns]
    return lambda b: embedding_bag(
        columns, b.contiguous(), starts, mode="sum", per_sample_weights=values
    )
