"""A unit for each entry of x and each row of c, so that nothing depends on the user's.

The entries' lengths are equilibrated as in Ruiz's method, until a move by its length changes the
objective about as much in each entry. Random probes are rough, so only a clear mismatch counts.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .lagrangian import Lagrangian, Point, Stop
from .probes import Probes
from .rows import Rows

_SOFTEST = 1e-2  # where all forces vanish, the force that so short a move would meet stands in
_OVER_PULLS = 3.0  # but that is never more than so many times what the weighted terms pull
_SMALLEST = 1e-3  # of its largest so far, what the size of x counts as at least
# Ratios that may be noise: of an entry's energy, the same under a count, and of a row's reach.
_NOISE, _FINE_NOISE, _ROW_NOISE = 12.0, 1.5, 3.0
_PASSES = 8
_WIDEST = 1e12  # mismatch that one pass corrects
_FIRST_GROWTH, _GROWTH = 1e8, 100.0  # of a length: at the start, and later over its entry's largest
_SHORTEST = 30.0  # an entry is at most so many times its length
# A weak term on x itself takes its rho from its own pull, but no more than so many times lower.
_OVER_ITS_PULL, _MOST_RELIEF = 2.0, 30.0
_TOO_SHORT = 30.0  # if rows are missed by so many reaches, x is far smaller than it will be


class Scales(NamedTuple):
    lengths: Tensor  # the entries' units
    sizes: Tensor  # what the entries typically are
    energy: float  # the change in the objective if one entry moved by its length
    forces: Tensor  # what must cancel in each entry of the gradient
    curvature: Tensor  # about the diagonal of f's Hessian
    load: Tensor  # what the terms behind a function add to that
    reaches: Tensor  # the change in each row if x moved at random by its lengths
    rho: Tensor  # with these, the rows are about as stiff as the objective

    def stiffness(self) -> Tensor:
        return self.energy / self.lengths.square()

    def total_energy(self) -> float:
        return self.energy * len(self.lengths)


def root_mean_square(u: Tensor) -> float:
    return vector_norm(u).item() / math.sqrt(len(u) or 1)


def median(u: Tensor) -> float:
    """Of the positive entries, or 0."""
    return torch.where(u > 0, u, math.nan).nanmedian().nan_to_num(0.0).item() if len(u) else 0.0


def clear_part(ratios: Tensor, noise: float) -> Tensor:
    """1 for a ratio that is within that factor of 1. The others come that much nearer to 1."""
    return ratios / ratios.clamp(1 / noise, noise)


class Gauge:
    """Measures the scales, each time from the last ones.

    Attributes:
        largest: The largest that each entry of x has been.
    """

    def __init__(self, problem: Lagrangian, x: Tensor) -> None:
        space, self._problem = problem.space, problem
        entries = space.typical_entries(x)
        self._fixed = space.spread([e * own.compact for e, own in zip(entries, space.geometries)])
        self.is_free = self._fixed == 0  # no manifold fixes its size
        self.lengths = space.spread([e or n**-0.5 for e, n in zip(entries, space.lengths)])
        self.largest, self._widths = x.abs(), problem.rows.widths()
        self._noise = _FINE_NOISE if problem.rows.ramp.has_counts else _NOISE
        self.scales: Scales | None = None

    def sizes(self, x: Tensor) -> Tensor:
        """In proportion to the lengths, but where a manifold fixes them."""
        if self._problem.space.is_bounded:
            return self._fixed
        now = root_mean_square((x / self.lengths)[self.is_free])
        ever = median(self.largest / self.lengths * self.is_free)
        free = self.lengths * (max(now, _SMALLEST * ever) or 1.0)
        return torch.where(self.is_free, free, self._fixed)

    def measure(self, point: Point, firmness: Tensor) -> Scales:
        """The load is for each rho at `firmness` times its unit."""
        rows, x, is_first = self._problem.rows, point.x, self.scales is None
        longest = self.lengths.maximum(_GROWTH * self.largest).maximum(self.largest.max())
        longest = _FIRST_GROWTH * longest if is_first else longest
        longest = longest.minimum(self._widths)
        self._resize(x, longest)
        for passes_left in reversed(range(_PASSES)):
            is_blind = rows.has_maps and self.scales is None  # to the rows' curvature
            probes, mismatch, scales = self._probe(point)
            bounded = _bounded(self.lengths * mismatch.rsqrt(), x, longest)
            mismatch = mismatch.where(~self.is_free, (self.lengths / bounded).square())
            misses = median((rows.projected(point.c) - point.c).abs() / scales.reaches)
            is_short = is_first and misses > _TOO_SHORT and bool(self.is_free.any())
            is_even = mismatch.max() < self._noise ** (2 / 3) * mismatch.min()
            if not passes_left or (is_even and not is_short):
                break
            self.scales = None if is_short else scales
            if is_short:
                self.largest = self.largest.maximum(scales.sizes * misses**0.5 / _SMALLEST)
                longest = (longest * misses**0.5).minimum(self._widths)
            elif not is_blind:
                self.lengths = self.lengths * mismatch.rsqrt()
            self._resize(x, longest)
        _check_repeats(self._problem, point, probes, scales)
        self.scales = self._completed(scales, probes, point, firmness)
        return self.scales

    def _resize(self, x: Tensor, longest: Tensor) -> None:
        lengths = self.lengths * median(self.sizes(x) / self.lengths)
        self.lengths = lengths.where(~self.is_free, _bounded(lengths, x, longest))

    def _probe(self, point: Point) -> tuple[Probes, Tensor, Scales]:
        """Also returns by what factor each entry's energy is too high."""
        problem, rows, lengths, last = self._problem, self._problem.rows, self.lengths, self.scales
        sizes, pull = self.sizes(point.x), None
        if last and rows.has_maps:  # a multiplier that gives each row an energy of 1
            pull = _signs(rows.size, point.x) * ~rows.is_direct / last.reaches
        probes = Probes(problem, point.x, lengths, problem.space.eps ** (1 / 3), pull)
        reaches = self._steadied(probes.reaches(harmless_reaches(last, point.pull)))
        pulls = _typical_pulls(problem, point, reaches)
        energy, levels = self._energies(probes, pulls, sizes)

        # An entry's share in each row behind a function, summed over those rows.
        shares = (probes.typical_force(~rows.is_direct / reaches) * lengths).square()
        crowd = shares.mean().item() or 1.0
        levels = levels.maximum(shares / crowd)
        if probes.turning is not None:
            levels = levels.maximum(probes.turning * lengths)

        rho = _rho_units(rows, energy / reaches.square(), crowd, pulls / reaches)
        forces = (energy * sizes / lengths.square()).maximum(probes.gradient.abs())
        curvature = probes.bending / lengths
        scales = Scales(lengths, sizes, energy, forces, curvature, shares, reaches, rho)
        return probes, self._mismatch(levels), scales

    def _energies(self, probes: Probes, pulls: Tensor, sizes: Tensor) -> tuple[float, Tensor]:
        """The usual change in the objective if an entry moves by its length, and each entry's own
        over that. It comes from f's curvature, from the terms' pulls or from f's slope."""
        levers = self.lengths.square() / sizes
        curved = probes.bending * self.lengths
        pulled = probes.typical_force(pulls) * levers
        sloped = probes.gradient.abs() * levers
        bent = _SOFTEST * curved + pulled
        usual = median(bent)
        most = _OVER_PULLS * root_mean_square(pulled) or usual
        energy = max(min(usual, most), root_mean_square(sloped)) or 1 / len(sizes)
        sloped /= max(median(sloped), median(curved), usual) or 1.0
        return energy, bent.div_(usual or 1.0).maximum(sloped)

    def _mismatch(self, energies: Tensor) -> Tensor:
        """Each entry's energy over the median, as far as that is more than noise."""
        ratios = torch.where(energies > 0, energies / (median(energies) or 1.0), 1.0)
        return clear_part(ratios.clamp(1 / _WIDEST, _WIDEST), self._noise)

    def _steadied(self, reaches: Tensor) -> Tensor:
        """Without the probes' noise. A row that no move reaches takes the usual reach."""
        rows = self._problem.rows
        reaches = rows.tied(reaches.where(~rows.is_direct, self.lengths[rows.places]))
        if not rows.has_maps:
            return reaches
        usual = median(reaches * ~rows.is_direct) or 1.0
        steady = usual * clear_part(reaches.where(reaches > 0, usual) / usual, _ROW_NOISE)
        return reaches.where(rows.is_direct, steady)

    def _completed(self, scales: Scales, probes: Probes, point: Point, firmness: Tensor) -> Scales:
        rows = self._problem.rows
        held = probes.gradient.abs() + probes.typical_force(point.pull)
        load = probes.typical_force((scales.rho * firmness).sqrt() * ~rows.is_direct).square()
        return scales._replace(forces=scales.forces.maximum(held), load=load)


def harmless_reaches(scales: Scales | None, multipliers: Tensor) -> Tensor:
    """A miss by a small share of these changes the objective by less than that share."""
    if scales is None:
        return torch.full_like(multipliers, math.inf)
    return scales.total_energy() / 10 / multipliers.abs()


def _rho_units(rows: Rows, stiffness: Tensor, crowd: float, pulls: Tensor) -> Tensor:
    """Rows behind a function divide the stiffness among the `crowd` that shares an entry.

    `pulls` are the terms' typical subgradients, over the rows' reaches.
    """
    relieved = (_OVER_ITS_PULL * pulls).clamp(stiffness / _MOST_RELIEF, stiffness)
    return torch.where(rows.is_direct, relieved.where(pulls > 0, stiffness), stiffness / crowd)


def _bounded(lengths: Tensor, x: Tensor, longest: Tensor) -> Tensor:
    """Some mismatches never go away, such as that of an entry which is alone in many rows. So the
    entries themselves bound their lengths."""
    return lengths.minimum(longest).maximum(x.abs() / _SHORTEST)


def _signs(count: int, like: Tensor) -> Tensor:
    """Fixed ones, with no short period."""
    return (torch.arange(count, device=like.device).square() % 7919 % 2 * 2 - 1).to(like.dtype)


def _typical_pulls(problem: Lagrangian, point: Point, reaches: Tensor) -> Tensor:
    """The size of a subgradient away from the kinks. A set has none."""
    rows, found = problem.rows, problem.rows.full(0.0)
    if all(split.is_set for split in problem.splits):
        return found
    signs = torch.where(point.y == 0, _signs(rows.size, found), point.y.sign())
    probe, step = rows.projected(point.y + reaches * signs), problem.rho.reciprocal()
    rounding = 100 * problem.space.eps * rows.tied(probe.abs())
    for _ in range(_PASSES):  # the step is sought at which the prox moves the probe a little
        move = rows.tied((probe - rows.prox(probe, rows.steps(step))).abs())
        moves = (move > rounding) & ~rows.is_set
        found = torch.where(moves, move / step, found)
        if not torch.where(moves, move > reaches / 2, (found == 0) & ~rows.is_set).any():
            break
        step = step * torch.where(moves, 1e-2 * reaches / move, 1e2)
    return found


def _check_repeats(problem: Lagrangian, point: Point, probes: Probes, scales: Scales) -> None:
    """Sums on a GPU round otherwise from call to call, and no more than that is allowed."""
    rounding = 1e3 * problem.space.eps
    same = (probes.c - point.c).abs() <= rounding * (scales.reaches + point.c.abs())
    if not abs(probes.loss - point.loss) <= rounding * (abs(point.loss) + scales.total_energy()):
        changed = "the loss"
    elif not same.all():
        changed = problem.name_of(~same)
    else:
        return
    raise Stop(
        "noisy",
        f"{changed} differs from call to call at the same point. Use all of the data and no "
        "dropout, or train with MARSADMM",
    )
