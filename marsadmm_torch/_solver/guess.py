"""The first guess of the inverse Hessian, from which L-BFGS starts until it turns to Newton."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .lagrangian import Lagrangian, Point
from .scales import Scales, clear_part, median
from .sketch import Sketch

Preconditioner = Callable[[Tensor], Tensor]

_NOISE = 5.0  # of the diagonal's entries
_FREE = 0.15  # the share of rho that an entry away from the kinks still counts, as it may meet one
_LEAST_UNIT = 1e-2  # of the diagonal, for the rho of a term on x
_FIRST_SKETCH = 600  # evaluations
_LEAST_GAIN = 30.0  # of a sketch's stiffest direction over the rest
_SKETCH_LIFE, _SHORTEST_LIFE = 3, 200  # times its cost, and in evaluations


class Guess:
    """A diagonal, which follows the entries that the terms hold at their kinks.

    A manifold's metric or the user's preconditioner takes its place for a parameter. Otherwise a
    long run adds the stiffest directions, if a few stand out.
    """

    diagonal: Tensor | None = None
    has_scale = False
    _rho: Tensor  # what the diagonal was built for
    _held: Tensor

    def __init__(
        self, problem: Lagrangian, preconditioners: Sequence[Preconditioner | None]
    ) -> None:
        self._problem, self._space, self._preconditioners = problem, problem.space, preconditioners
        self._is_given = self._space.flags([own is not None for own in preconditioners])
        self.has_given = any(own is not None for own in preconditioners)
        self._sketch: Sketch | None = None
        is_shaped = self.has_given or self._space.has_metric
        self.sketch_at = torch.inf if is_shaped else _FIRST_SKETCH

    def measured(self, scales: Scales, point: Point) -> None:
        self._scales, stiffness = scales, scales.stiffness()
        ratios = 1 + (scales.curvature + scales.load) / stiffness
        typical = median(ratios)
        self._smooth = stiffness * typical * clear_part(ratios / typical, _NOISE)
        self._factors: Tensor | None = None
        self._rebuild(point)

    def follow(self, point: Point) -> None:
        """To a point where other entries may be at kinks, or for a new rho."""
        held = self._problem.rows.kinks(point.y)
        if self._rho is not self._problem.rho or not held.equal(self._held):
            self._rebuild(point, held)

    def rho_unit(self) -> Tensor:
        """The scales' own, but a term on x must keep up with f, or its multipliers would crawl."""
        rows, unit = self._problem.rows, self._scales.rho
        if not rows.has_direct:
            return unit
        return unit.maximum(rows.tied(_LEAST_UNIT * self._diagonal()[rows.places] * rows.is_direct))

    def is_led_by_rho(self) -> bool:
        """Whether rho may be what makes the Hessian stiff. Behind a function, it always may."""
        rows, rho = self._problem.rows, self._problem.rho
        return rows.has_maps or median(rows.onto_entries(rho) / self._diagonal()) > 1

    def renew(self, point: Point) -> bool:
        """Makes a sketch when one is due. Returns whether the guess has changed much."""
        problem, earlier = self._problem, self._sketch
        if problem.evaluations < self.sketch_at:
            return False
        diagonal = self._scales.stiffness() if earlier else self._smooth
        sketch = Sketch(problem, point, diagonal, self._scales.sizes, earlier)
        self._sketch = sketch if sketch.gain > _LEAST_GAIN else None
        life = max(_SKETCH_LIFE * sketch.cost, _SHORTEST_LIFE)
        self.sketch_at = problem.evaluations + (life if self._sketch else problem.evaluations)
        self._rebuild(point)
        return bool(earlier or self._sketch)

    def solve(self, u: Tensor) -> Tensor:
        if self._sketch:
            return self._sketch.solve(u)
        found = u * self._inverse
        if self._space.has_metric:
            found = self._space.raised(self.x, found.to(self._space.dtype))
        if self.has_given:
            found = self._preconditioned(u.to(self._space.dtype), found)
        return found.to(u.dtype)

    def _rebuild(self, point: Point, held: Tensor | None = None) -> None:
        rows, rho, self.x = self._problem.rows, self._problem.rho, point.x
        diagonal = self._diagonal()
        if rows.has_direct:
            self._rho, self._held = rho, rows.kinks(point.y) if held is None else held
            diagonal = diagonal + rows.onto_entries(rho.where(self._held, _FREE * rho))
        self._inverse = diagonal.reciprocal().to(self._space.dtype)
        is_plain = not (self._sketch or self.has_given or self._space.has_metric)
        self.diagonal = self._inverse if is_plain else None
        if self._sketch:
            self._sketch.factor(self._inverse)
        if self._space.has_metric:
            if self._factors is None:
                self._factors = self._metric_factors()
            self._inverse = self._inverse.where(self._factors == 0, self._factors)

    def _diagonal(self) -> Tensor:
        """The Hessian's, without the terms on x itself and the sketch's directions."""
        return self._sketch.rest + self._scales.stiffness() if self._sketch else self._smooth

    def _preconditioned(self, u: Tensor, others: Tensor) -> Tensor:
        """The user's functions know only the loss, so entries at kinks keep the diagonal."""
        space, rows, taken = self._space, self._problem.rows, self._is_given
        if rows.has_direct:
            taken = taken & (rows.onto_entries((self._held & rows.is_entrywise).to(u.dtype)) == 0)
        triples = zip(self._preconditioners, space.parts(u * taken), space.params)
        parts = [
            own(part.to(param.dtype)).detach() if own else part for own, part, param in triples
        ]
        return space.joined(parts).where(taken, others)

    def _metric_factors(self) -> Tensor:
        """With these, each metric is on average like the diagonal. Without a metric it is 0."""
        space = self._space
        waves = torch.arange(space.size, device=space.device).square().to(space.dtype).cos()
        probe = space.covector(self.x, waves * self._inverse.rsqrt())
        ours, theirs = probe.square() * self._inverse, probe * space.raised(self.x, probe)
        triples = zip(space.geometries, space.cut(ours), space.cut(theirs))
        return space.spread([own.is_generic and float(a.sum() / b.sum()) for own, a, b in triples])
