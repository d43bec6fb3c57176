"""Products with the covariance C, which is scaled to a trace of 1."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._geometry.stiefel import householder_q
from .._tensors import factorable
from .rows import Rows, Selection

_WIDEST_FORMED = 2048
_BREAK_EVEN = 1_000_000  # entries of data per component, above which sampling is cheaper
_HELD_ROWS = 2048
_SAMPLED_ROWS, _FORMING_ROWS = 4096, 1024
_DENSE_ROWS = 64  # of a wide table, at a time
START_ROUNDS = 5

Product = Callable[[Tensor], Tensor]


class Exact:
    """A covariance whose products are cheap, so that no batches are drawn."""

    rows = 0

    def __init__(self, times: Product, gram: Product | None = None) -> None:
        """If `times` is only close to the truth, `gram` is the true X'CX."""
        self.times = self.rough = times
        self.gram = gram or self.rough_gram

    def sampled(self, x: Tensor, size: int) -> Tensor:
        return self.times(x)

    def rough_gram(self, x: Tensor) -> Tensor:
        return x.T @ self.times(x)


class Streamed:
    """The covariance of `data`, never formed. `rough` products use one fixed sample."""

    def __init__(self, data: Rows, squares: float, random: np.random.Generator) -> None:
        self.data, self.random, self.rows = data, random, data.count
        self.scale = (squares or 1.0) ** -0.5
        self.is_wide = data.count <= min(data.width, _WIDEST_FORMED)
        # Where there are many features, a small sample says little.
        self._held = self.draw(max(_HELD_ROWS, 2 * data.width if data.is_sparse else 0))

    def times(self, x: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for rows in self.data.chunks():
            total += self.data.scatter_times(rows, x, self.scale)
        return total

    def sampled(self, x: Tensor, size: int) -> Tensor:
        return self.times(x) if 2 * size >= self.rows else self._estimate(self.draw(size), x)

    def rough(self, x: Tensor) -> Tensor:
        return self._estimate(self._held, x)

    def gram(self, x: Tensor) -> Tensor:
        return self._gram(self.data.chunks(), x)

    def rough_gram(self, x: Tensor) -> Tensor:
        return (self._gram(self._parts(self._held), x) * (self.rows / len(self._held))).to(x)

    def leading_by_rows(self, count: int) -> Tensor:
        """Multiples of the leading eigenvectors, from the products of the rows with each other."""
        data, blocks, columns = self.data, _blocks(self.rows, _DENSE_ROWS), []
        for block in blocks:
            needed = [rows for rows in data.chunks() if rows.stop > block.start]  # a triangle
            part = self._scaled(block)
            products = torch.cat([data.scores(rows, part) for rows in needed]) * self.scale
            columns.append(pad(products, (0, 0, needed[0].start, 0)))
        vectors = torch.linalg.eigh(factorable(torch.cat(columns, 1))).eigenvectors
        turn = vectors[:, -count:].flip(1).to(part)
        return sum((self._scaled(block) @ turn[block] for block in blocks), part.new_zeros(()))

    def formed(self, parts: Sequence[Selection]) -> Tensor:
        """These rows' part of the matrix."""
        scaled = (self.data.centred(rows) * self.scale for rows in parts)
        matrix = (first := next(scaled)).T @ first
        for part in scaled:
            matrix.addmm_(part.T, part)
        return matrix.to(torch.float32 if self.data.dtype is np.float32 else torch.float64)

    def _scaled(self, rows: slice) -> Tensor:
        """Z' for these rows."""
        part = self.data.centred(rows).T * self.scale
        return part.float() if self.data.dtype is np.float32 else part

    def _gram(self, parts: Iterable[Selection], x: Tensor) -> Tensor:
        scores = (factorable(self.data.scores(rows, x)).double() for rows in parts)
        return sum((s.T @ s for s in scores), torch.zeros(()).double()) * self.scale**2

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        size = next(self.data.chunks()).stop
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def draw(self, size: int) -> np.ndarray:
        return np.sort(self.random.choice(self.rows, min(size, self.rows), replace=False))

    def _estimate(self, rows: np.ndarray, x: Tensor) -> Tensor:
        scale = self.scale * (self.rows / len(rows)) ** 0.5
        products = [self.data.scatter_times(part, x, scale) for part in self._parts(rows)]
        return sum(products[1:], products[0])


Covariance = Exact | Streamed


def covariance_of(
    data: Rows,
    squares: float,
    components: int,
    dense: bool,
    noise: Tensor,
    random: np.random.Generator,
) -> Covariance:
    """Forms the matrix where it is small: from all rows if that is cheap, or needed exactly."""
    stream = Streamed(data, squares, random)
    if data.width > min(_WIDEST_FORMED, 2 * data.count):
        return stream
    if dense or data.count <= max(_SAMPLED_ROWS, _BREAK_EVEN * components / data.width):
        return Exact(_product(stream.formed(_blocks(data.count, _FORMING_ROWS))))
    parts = np.split(stream.draw(_SAMPLED_ROWS), _SAMPLED_ROWS // _FORMING_ROWS)
    matrix = stream.formed(parts) * (data.count / _SAMPLED_ROWS)
    # One pass over all rows makes the sample's matrix exact on its leading eigenvectors.
    basis = leading(_product(matrix), noise, START_ROUNDS)[1][:, :components]
    error = stream.times(basis) - matrix @ basis
    error -= basis @ (basis.T @ error) / 2
    return Exact(_product(matrix.addmm_(error, basis.T).addmm_(basis, error.T)), stream.gram)


def _blocks(rows: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]


def _product(symmetric: Tensor) -> Product:
    return lambda x: (x.T @ symmetric).T


def principal(covariance: Covariance, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Leading eigenvalues and eigenvectors, as many as `noise` has columns, to start from."""
    if isinstance(covariance, Streamed) and covariance.is_wide:
        # Its eigenvalues lie too close together for a few rounds of iteration to tell apart.
        exact = covariance.leading_by_rows(noise.shape[1])
        return leading(covariance.times, torch.cat([exact, noise[:, exact.shape[1] :]], 1), 1)[:2]
    return leading(covariance.rough, noise, START_ROUNDS)[:2]


def leading(
    times: Product, basis: Tensor, rounds: int, wanted: int = 0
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
