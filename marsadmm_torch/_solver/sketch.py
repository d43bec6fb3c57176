"""The few stiffest directions of a large problem, from products with its Hessian (Nyström)."""

import torch
from torch import Tensor

from .flat import widened
from .lagrangian import Lagrangian, Point

_MOST, _MOST_NUMBERS = 512, 2**22  # directions, and entries in all of them
_CHECKS, _SPARE = 2, 8  # directions that measure the rest, and that are tried beyond the stiff ones
_STIFF = 10.0  # times the rest


class Sketch:
    """The Hessian as a low rank plus a diagonal, without the terms on x itself.

    It is made in the units of a given diagonal. The earlier sketch's directions are tried first.

    Attributes:
        rest: The diagonal.
        gain: The largest eigenvalue over the rest.
        cost: About the evaluations that the next one will take.
    """

    _directions: Tensor

    def __init__(
        self,
        problem: Lagrangian,
        point: Point,
        diagonal: Tensor,
        sizes: Tensor,
        earlier: "Sketch | None",
    ) -> None:
        self._problem, self._point, self._units = problem, point, diagonal.rsqrt()
        self._generator = torch.Generator().manual_seed(problem.evaluations)
        self._nudge = problem.space.eps**0.42 * (sizes / self._units).median().item()
        units = widened(self._units)
        self._checks = self._products(self._drawn(_CHECKS))
        known = earlier._directions * units if earlier else self._drawn(_SPARE)
        moves, changes = self._products(torch.cat([known, self._drawn(_SPARE)]))
        directions, rest = self._stiffest(moves, changes)
        is_refined, spare = earlier is not None, _SPARE // 2
        most = min(_MOST, _MOST_NUMBERS // len(units))
        while len(moves) < min(len(directions) + spare, most):
            more = self._products(self._drawn(max(len(moves) // 2, _SPARE)))
            moves, changes = torch.cat([moves, more[0]]), torch.cat([changes, more[1]])
            directions, rest = self._stiffest(moves, changes)
            is_refined, spare = False, _SPARE // 2 + len(moves) // 8
        if len(directions) and not is_refined:  # random moves leave much of the rest in them
            moves, changes = self._products(torch.cat([directions, self._drawn(_SPARE)]))
            directions, rest = self._stiffest(moves, changes)
        self._directions, self.rest, self.cost = directions / units, rest * diagonal, len(moves)
        self.gain = directions[-1].square().sum().item() / (rest or 1.0) if len(directions) else 1.0

    def factor(self, inverse: Tensor) -> None:
        """For `solve`, with the inverse of the whole diagonal."""
        self._inverse = widened(inverse)
        core = (self._directions * self._inverse) @ self._directions.T
        core.diagonal().add_(1)
        self._cholesky = torch.linalg.cholesky_ex(core).L

    def solve(self, u: Tensor) -> Tensor:
        """By Woodbury's identity."""
        v = widened(u) * self._inverse
        weights = torch.cholesky_solve((self._directions @ v)[:, None], self._cholesky)[:, 0]
        return v.addcmul_(weights @ self._directions, self._inverse, value=-1).to(u)

    def _drawn(self, count: int) -> Tensor:
        noise = torch.randn(count, len(self._units), generator=self._generator, device="cpu")
        return widened(noise.to(self._units))

    def _products(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The tangent parts of these moves, and the Hessian times each."""
        problem, point, units, moves, changes = self._problem, self._point, self._units, [], []
        for own in (wanted / wanted.square().mean(1, keepdim=True).sqrt()).to(units):
            move = problem.space.tangent(point.x, own * units)
            found = problem.differences(point, move, self._nudge, problem.rows.is_direct)
            moves.append(move / units)
            changes.append(found[0] * units)
        return widened(torch.stack(moves)), widened(torch.stack(changes))

    def _stiffest(self, moves: Tensor, changes: Tensor) -> tuple[Tensor, float]:
        """Rows D with a Hessian of about D'D, the stiffest last, and the size of the rest."""
        core = moves @ changes.T
        values, vectors = torch.linalg.eigh((core + core.T) / 2)
        noise = max(-values[0].item(), 1e-14 * values[-1].item())
        kept = values > 2 * noise
        root = (vectors[:, kept] * values[kept].rsqrt()).T @ changes
        tests, results = self._checks
        rest = ((results - tests @ root.T @ root).norm() / tests.norm()).item()
        values, vectors = torch.linalg.eigh(root @ root.T)
        return vectors[:, values > _STIFF * rest].T @ root, rest
