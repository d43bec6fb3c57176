"""Products with the covariance C, which is scaled to a trace of 1."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from .._geometry.stiefel import householder_q
from .._tensors import factorable
from .rows import Rows, Selection

_WIDEST_FORMED = 2048
_BREAK_EVEN = 1_000_000  # entries of data per component, above which sampling is cheaper
_HELD_ROWS = 2048
_FORMING_ROWS = 1024


class Exact:
    """A covariance whose products are cheap, so that nothing is sampled."""

    rows = 0

    def __init__(self, times: Callable[[Tensor], Tensor]) -> None:
        self.times = self.rough = times

    def sampled(self, x: Tensor, size: int) -> Tensor:
        return self.times(x)

    def gram(self, x: Tensor) -> Tensor:
        return x.T @ self.times(x)

    rough_gram = gram


class Streamed:
    """The covariance of `data`, never formed. `rough` products use one fixed sample."""

    def __init__(self, data: Rows, squares: float, random: np.random.Generator) -> None:
        self.data, self.random, self.rows = data, random, data.count
        self.scale = (squares or 1.0) ** -0.5
        # Where there are many features, a small sample says little.
        self._held = self._draw(max(_HELD_ROWS, 2 * data.width if data.is_sparse else 0))

    def times(self, x: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for rows in self.data.chunks():
            total += self.data.scatter_times(rows, x, self.scale)
        return total

    def sampled(self, x: Tensor, size: int) -> Tensor:
        return self.times(x) if 2 * size >= self.rows else self._estimate(self._draw(size), x)

    def rough(self, x: Tensor) -> Tensor:
        return self._estimate(self._held, x)

    def gram(self, x: Tensor) -> Tensor:
        return self._gram(self.data.chunks(), x)

    def rough_gram(self, x: Tensor) -> Tensor:
        return (self._gram(self._parts(self._held), x) * (self.rows / len(self._held))).to(x)

    def _gram(self, parts: Iterable[Selection], x: Tensor) -> Tensor:
        scores = (factorable(self.data.scores(rows, x)).double() for rows in parts)
        return sum((s.T @ s for s in scores), torch.zeros(()).double()) * self.scale**2

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        size = next(self.data.chunks()).stop
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _draw(self, size: int) -> np.ndarray:
        return np.sort(self.random.choice(self.rows, min(size, self.rows), replace=False))

    def _estimate(self, rows: np.ndarray, x: Tensor) -> Tensor:
        scale = self.scale * (self.rows / len(rows)) ** 0.5
        products = [self.data.scatter_times(part, x, scale) for part in self._parts(rows)]
        return sum(products[1:], products[0])


Covariance = Exact | Streamed


def covariance_of(
    data: Rows, squares: float, components: int, dense: bool, random: np.random.Generator
) -> Covariance:
    """Forms the matrix only where it is small, and cheaper than sampling or needed exactly."""
    cheaper = dense or data.count * data.width < _BREAK_EVEN * components
    if data.width > min(_WIDEST_FORMED, 2 * data.count) or not cheaper:
        return Streamed(data, squares, random)
    starts = range(0, data.count, _FORMING_ROWS)
    parts = (data.centred(slice(i, i + _FORMING_ROWS)) * (squares or 1.0) ** -0.5 for i in starts)
    matrix = (first := next(parts)).T @ first
    for part in parts:
        matrix.addmm_(part.T, part)
    matrix = matrix.to(torch.float32 if data.dtype is np.float32 else torch.float64)
    return Exact(lambda x: (x.T @ matrix).T)


def leading(
    times: Callable[[Tensor], Tensor], basis: Tensor, rounds: int, wanted: int = 0
) -> tuple[Tensor, Tensor, bool]:
    """Subspace iteration: eigenvalues, eigenvectors, and whether the first `wanted` settled."""
    tolerance = torch.finfo(basis.dtype).eps ** (2 / 3)
    for _ in range(rounds):
        basis = householder_q(basis)
        image = times(basis)
        values, turn = (
            t.flip(-1).to(basis) for t in torch.linalg.eigh(factorable(basis.T @ image))
        )
        vectors, basis = basis @ turn, image @ turn
        errors = (basis - vectors * values)[:, :wanted].norm(dim=0)
        if settled := bool(wanted and errors.max() <= tolerance * values[0]):
            break
    return values.clamp_min(0), vectors, settled
