"""Nonsmooth and constrained problems on manifolds, with data that fits in memory, in float64."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import normalize

from marsadmm_torch import L1, Box, GroupLasso, Max, NonNegative, Simplex, minimize

from ..rivals import conic
from .classic import ring_laplacian

STIEFEL, SPHERE = geoopt.EuclideanStiefel(), geoopt.Sphere()
SPD, PLAIN = geoopt.SymmetricPositiveDefinite(), geoopt.Euclidean()
PUBLISHED_MODES = {(256, 4): 2.489, (512, 4): 3.286, (256, 8): 4.98, (200, 20): 14.16}
PUBLISHED_MODES[1000, 20] = 23.36

Map = Callable[[Tensor], Tensor]


@dataclass
class Instance:
    """min smooth(x) + the sum of g(c(x)) over one parameter. A c of None is the identity."""

    manifold: geoopt.Manifold
    start: Tensor
    smooth: Map | None
    terms: Sequence[tuple[Any, Map | None]] = ()
    error: Callable[[Tensor], float] | None = None  # from the known answer
    data: dict[str, Any] = field(default_factory=dict)  # for rivals that take no function

    def parameter(self) -> Tensor:
        return geoopt.ManifoldParameter(self.start.clone().contiguous(), self.manifold)

    def solved(self, **options: Any) -> tuple[Tensor, Any]:
        """The point and the result of `minimize`."""
        x = self.parameter()
        terms = [(g, partial(c or _itself, x)) for g, c in self.terms]
        loss = self.smooth and partial(self.smooth, x)
        return x.detach(), minimize(loss, x, terms=terms, **options)

    def images(self, x: Tensor) -> list[tuple[Any, Tensor]]:
        return [(g, c(x) if c else x) for g, c in self.terms]

    def value(self, x: Tensor) -> Tensor:
        """Without the constraints."""
        penalties = [g(u) for g, u in self.images(x) if not g.is_constraint]
        return sum(penalties, self.smooth(x) if self.smooth else x.new_zeros(()))

    def misses(self, x: Tensor) -> list[Tensor]:
        return [u - g.prox(u.detach(), 0.0) for g, u in self.images(x) if g.is_constraint]


def _itself(x: Tensor) -> Tensor:
    return x


def _randn(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=torch.float64)


def _orthonormal(*shape: int) -> Tensor:
    return STIEFEL.projx(_randn(*shape))


def _eye(n: int) -> Tensor:
    return torch.eye(n, dtype=torch.float64)


def _relative(answer: Callable[[], Tensor]) -> Callable[[Tensor], float]:
    best = cache(answer)
    return lambda x: float((x - best()).norm() / best().norm())


def modes(n: int, p: int) -> Instance:
    """Compressed modes of a free particle on a ring of length 50."""
    scale = n * n / 5000

    def energy(x: Tensor) -> Tensor:
        return scale * (x - x.roll(1, 0)).square().sum()

    data = {"matrix": lambda: scale * ring_laplacian(n).double()}
    return Instance(STIEFEL, _orthonormal(n, p), energy, [(L1(0.1), None)], data=data)


def sparse_pca(n: int, p: int) -> Instance:
    table = _randn(50, n)
    table = normalize(table - table.mean(0), dim=0)
    start = torch.linalg.svd(table, full_matrices=False).Vh[:p].T
    terms, data = [(L1(0.8), None)], {"matrix": lambda: table}
    return Instance(STIEFEL, start, lambda x: -(table @ x).square().sum(), terms, data=data)


def hyperplane() -> Instance:
    """70% of the points are outliers. The error is the sine of the normal's angle."""
    plane = _orthonormal(30, 30)[:, 1:]
    points = normalize(torch.cat([_randn(500, 29) @ plane.T, _randn(1167, 30)]), dim=1)
    start = torch.linalg.svd(points, full_matrices=False).Vh[-1]
    return Instance(
        SPHERE, start, None, [(L1(), points.matmul)], lambda x: float((x @ plane).norm())
    )


def dictionary(atoms: int = 30) -> Instance:
    planted, samples = _orthonormal(atoms, atoms), round(10 * atoms**1.5)
    signals = (_randn(samples, atoms) * (torch.rand(samples, atoms) < 0.3)) @ planted.T

    def error(x: Tensor) -> float:
        overlap = planted.T @ x
        return float((overlap - overlap.round()).abs().max())

    return Instance(
        STIEFEL, _orthonormal(atoms, atoms), None, [(L1(1 / samples), signals.matmul)], error
    )


def rotations(count: int = 40) -> Instance:
    """Half of the pairs are measured, and 30% of those are wrong. The start is spectral."""

    def drawn(number: int) -> Tensor:
        found = _orthonormal(number, 3, 3)
        return found * found.det()[:, None, None]

    planted = drawn(count)
    i, j = (torch.rand(count, count) < 0.5).triu(1).nonzero().T
    measured = planted[i] @ planted[j].mT
    wrong = torch.rand(len(i)) < 0.3
    measured[wrong] = drawn(int(wrong.sum()))
    blocks = torch.zeros(count, count, 3, 3, dtype=torch.float64).index_put_((i, j), measured)
    matrix = blocks.transpose(1, 2).reshape(3 * count, -1)
    start = STIEFEL.projx(
        torch.linalg.eigh(matrix + matrix.T).eigenvectors[:, -3:].reshape(-1, 3, 3)
    )

    def error(x: Tensor) -> float:
        return float((x @ x[0].T - planted @ planted[0].T).abs().max())

    term = (GroupLasso(dim=(1, 2)), lambda x: x[i] @ x[j].mT - measured)
    return Instance(STIEFEL, start, None, [term], error)


def _clusters(size: int, count: int, spread: float) -> tuple[Tensor, Tensor]:
    labels = torch.arange(size) % count
    return 3 * _orthonormal(10, count).T[labels] + spread * _randn(size, 10), labels


def spectral_clustering() -> Instance:
    points, _ = _clusters(90, 3, 0.8)
    affinity = (-torch.cdist(points, points).square() / 8).exp()
    roots = affinity.sum(1).rsqrt()
    laplacian = _eye(90) - roots[:, None] * affinity * roots
    start = torch.linalg.eigh(laplacian).eigenvectors[:, :3]
    term = (L1(0.005), lambda x: x @ x.T)
    return Instance(STIEFEL, start, lambda x: (x * (laplacian @ x)).sum(), [term])


def fair_pca() -> Instance:
    """The least variance that a group has explained is to be the largest."""
    tables = _randn(4, 100, 30) * torch.rand(4, 1, 30).double() @ _orthonormal(4, 30, 30)
    covariances = tables.mT @ tables / 100
    term = (Max(), lambda x: -(x * (covariances @ x)).sum((1, 2)))
    return Instance(STIEFEL, _orthonormal(30, 3), None, [term])


def sparse_cca(n: int = 30, p: int = 2) -> Instance:
    """Both tables' weights, one above the other. Each half is orthonormal in its covariance."""
    shared, tables = _randn(300, p), _randn(2, 300, n)
    tables[:, :, : 3 * p] += shared.repeat(1, 3)
    cross, covariances = tables[0].T @ tables[1] / 300, tables.mT @ tables / 300
    left, _, right = torch.linalg.svd(cross)
    start = torch.stack([left[:, :p], right[:p].T])
    start = start @ torch.linalg.cholesky(start.mT @ covariances @ start).inverse().mT
    terms = [(L1(0.05), None), (Box(0, 0), lambda x: x.mT @ covariances @ x - _eye(p))]
    data = {"covariances": covariances}
    return Instance(PLAIN, start, lambda x: -(x[0] * (cross @ x[1])).sum(), terms, data=data)


def nonnegative_clustering() -> Instance:
    """The error is the share of pairs that are wrongly together or apart."""
    points, labels = _clusters(80, 4, 0.4)
    kernel = points @ points.T

    def error(x: Tensor) -> float:
        found = x.argmax(1)
        return float(((found[:, None] == found) != (labels[:, None] == labels)).double().mean())

    terms = [(NonNegative(), None)]
    return Instance(STIEFEL, _orthonormal(80, 4), lambda x: -(x * (kernel @ x)).sum(), terms, error)


def _correlations(n: int) -> Tensor:
    return torch.corrcoef((_randn(10 * n, n) + _randn(10 * n, n).cumsum(1) / 3).T)


def _likelihood(covariance: Tensor, x: Tensor) -> Tensor:
    return (covariance * x).sum() - 2 * torch.linalg.cholesky(x).diagonal().log().sum()


def graphical_lasso(n: int = 15) -> Instance:
    covariance = _correlations(n)
    error = _relative(partial(conic.graphical_lasso, covariance, 0.1))
    terms = [(L1(0.1 * (1 - _eye(n))), None)]
    return Instance(SPD, _eye(n), partial(_likelihood, covariance), terms, error)


def max_cut(n: int = 30) -> Instance:
    """The semidefinite relaxation for X X', whose diagonal is 1. The error is the value's."""
    weights = _randn(n, n)
    weights = weights + weights.T

    def cost(x: Tensor) -> Tensor:
        return (x * (weights @ x)).sum()

    term = (Box(1, 1), lambda x: x.square().sum(1))
    error = _relative(partial(conic.unit_diagonal_sdp, weights))
    start = _randn(n, math.ceil(math.sqrt(2 * n)) + 1)
    return Instance(PLAIN, start, cost, [term], lambda x: error(cost(x)))


def linear_program(m: int = 20, n: int = 50) -> Instance:
    matrix, cost = _randn(m, n), torch.rand(n).double()
    target = matrix @ torch.rand(n).double()
    terms = [(NonNegative(), None), (Box(target, target), matrix.matmul)]
    error = _relative(partial(conic.linear_program, cost, matrix, target))
    return Instance(PLAIN, torch.zeros_like(cost), cost.dot, terms, error)


def assignment(n: int = 12) -> Instance:
    cost = torch.rand(n, n).double()
    terms = [(Simplex(0), None), (Simplex(1), None)]
    error = _relative(partial(conic.assignment, cost))
    return Instance(PLAIN, _randn(n, n), lambda x: (cost * x).sum(), terms, error)


def lasso(m: int = 60, n: int = 150) -> Instance:
    design = _randn(m, n) + 0.5 * _randn(m, 1)
    response = design[:, :8] @ _randn(8) + 0.1 * _randn(m)

    def misfit(x: Tensor) -> Tensor:
        return (design @ x - response).square().mean() / 2

    error = _relative(partial(conic.lasso, design, response, 0.05))
    return Instance(PLAIN, design.new_zeros(n), misfit, [(L1(0.05), None)], error)


def simplex_regression() -> Instance:
    design = _randn(40, 12)
    response = design @ Simplex(0).prox(_randn(12, 5), 0.0) + 0.3 * _randn(40, 5)
    error = _relative(partial(conic.simplex_regression, design, response))
    terms = [(Simplex(0), None)]
    return Instance(
        PLAIN, _randn(12, 5), lambda x: (design @ x - response).square().mean(), terms, error
    )


def eigenvectors(n: int = 200, p: int = 5) -> Instance:
    """Brockett's cost on Stiefel, or for p = 1 Rayleigh's on a sphere."""
    matrix = _randn(n, n)
    matrix, weights = (matrix + matrix.T) / math.sqrt(n), torch.arange(p, 0.0, -1).double()
    best = torch.linalg.eigh(matrix).eigenvectors[:, :p].squeeze(1)

    def error(x: Tensor) -> float:
        return float((x - best * (x * best).sum(0).sign()).norm() / best.norm())

    start, manifold = _orthonormal(n, p).squeeze(1), STIEFEL if p > 1 else SPHERE
    return Instance(manifold, start, lambda x: (x * (matrix @ x) * weights).sum(), error=error)


def precision_matrix(n: int = 20) -> Instance:
    covariance = _correlations(n)
    return Instance(
        SPD, _eye(n), partial(_likelihood, covariance), error=_relative(covariance.inverse)
    )


class Entry(NamedTuple):
    kind: str
    make: Callable[[], Instance]
    held_out: bool = False  # from the choice of the solver's constants

    def drawn(self, seed: int) -> Instance:
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            return self.make()


PROBLEMS = {
    **{
        f"modes {n} x {p}": Entry("modes", partial(modes, n, p), held_out=n == 1000)
        for n, p in PUBLISHED_MODES
    },
    "sparse PCA 400 x 8": Entry("sparse PCA", partial(sparse_pca, 400, 8)),
    "sparse PCA 800 x 8": Entry("sparse PCA", partial(sparse_pca, 800, 8), held_out=True),
    "hyperplane": Entry("planted", hyperplane),
    "dictionary": Entry("planted", dictionary),
    "rotations": Entry("planted", rotations, held_out=True),
    "spectral clustering": Entry("composite", spectral_clustering),
    "fair PCA": Entry("composite", fair_pca, held_out=True),
    "sparse CCA": Entry("composite", sparse_cca),
    "non-negative clustering": Entry("split", nonnegative_clustering),
    "graphical lasso": Entry("convex", graphical_lasso),
    "semidefinite program": Entry("convex", max_cut, held_out=True),
    "linear program": Entry("convex", linear_program),
    "assignment": Entry("convex", assignment, held_out=True),
    "lasso": Entry("convex", lasso, held_out=True),
    "least squares on simplices": Entry("convex", simplex_regression, held_out=True),
    "eigenvectors on Stiefel": Entry("smooth", eigenvectors),
    "eigenvector on a sphere": Entry("smooth", partial(eigenvectors, 500, 1)),
    "likelihood on SPD": Entry("smooth", precision_matrix, held_out=True),
}
