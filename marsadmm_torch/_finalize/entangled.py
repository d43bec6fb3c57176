"""The final point where pinning entries is not enough: which solves it takes, and their budget."""

from functools import partial

from torch import Tensor

from .._geometry import manifold_of
from .._operators import IDENTITY
from .._step.view import View
from .._structure.joining import Joined, clamps_of, joined, pinned_by
from .._structure.misses import misses
from .._structure.plateaus import flattened, has_plateaus
from .._structure.split import Split, zeros_split
from .._tensors import STEPS
from .reconcile import reconciled

_WEAK = 1e-2  # the pull to the centre, in units of rho
_FIRMER = (0.15, 1.0)  # with rho itself the solve is a proximal step, which gives up far zeros
_FAR = 0.25  # of the centre's norm: the loss is unknown beyond such a move
_FEWEST_EVALUATIONS, _MOST_EVALUATIONS, _FOR_PLATEAUS = 80, 2000, 50
_CHEAP_ENTRIES = 2**19  # summed over the evaluations: a small parameter may always take as many


def are_entangled(view: View, splits: list[Split], has_zeros: bool) -> bool:
    """Whether it takes more than pinning entries, or than one prox."""
    if not all(split.is_direct for split in splits):
        return True
    alone = len(splits) == 1 and view.geometry.is_plain and not has_zeros
    return not alone and any(split.kinks() is None for split in splits)


def solved(
    view: View, centre: Tensor, splits: list[Split], zeros: Tensor | None
) -> tuple[Joined, list[Split]]:
    """The point, and the terms with their final y. `zeros` flags entries that must be 0."""
    join = partial(joined, manifold_of(view.param), view.geometry, boxes=clamps_of(splits))
    solve, budget = partial(_solve, view, zeros), _budget(view, splits)
    point, settled = solve(centre, splits, _WEAK, budget)
    for pull in _FIRMER:
        if not _has_strayed(centre, point, splits):
            break
        point, settled = solve(centre, splits, pull, budget // 2)
    pins = pinned_by(settled, point, zeros)
    if view.geometry.is_plain and (flat := list(filter(has_plateaus, settled))):
        pins = pinned_by(settled, flattened(flat, pins), zeros)
    found = join(point, pins)

    # If the budget was too small for all, the constraints come first.
    loose = [split for split in settled if not _is_firm(split)]
    if loose and any(misses([split for split in settled if split.is_constraint], found.point)):
        firm = list(filter(_is_firm, settled))
        point, firm = solve(found.point, firm, _WEAK, _budget(view, firm))
        return join(point, pinned_by(firm, point, zeros)), firm + loose
    return found, settled


def _is_firm(split: Split) -> bool:
    """All but a weighted term behind an operator, which is the first to give way."""
    return split.is_constraint or split.is_direct


def _has_strayed(centre: Tensor, point: Tensor, splits: list[Split]) -> bool:
    """Whether the weighted terms have moved the point far. A constraint may have to."""
    move = float((point - centre).norm())
    if move <= _FAR * centre.norm() or all(split.is_constraint for split in splits):
        return False
    images = {split: split.operator.apply(centre) for split in splits if split.is_constraint}
    return all(
        (image - split.prox(image, 0.0)).norm() <= _FAR * move * split.operator.norm
        for split, image in images.items()
    )


def _solve(
    view: View, zeros: Tensor | None, start: Tensor, splits: list[Split], pull: float, budget: int
) -> tuple[Tensor, list[Split]]:
    held = [] if zeros is None else [zeros_split("its zeros", zeros, IDENTITY, start)]
    pull *= view.state.get("rho") or 1.0
    point, settled = reconciled(manifold_of(view.param), start, splits + held, pull, budget)
    return point, settled[: len(splits)]


def _budget(view: View, splits: list[Split]) -> int:
    """An evaluation costs about two steps, so a large parameter's solve costs about its run."""
    if view.is_ending and all(map(_is_firm, splits)):
        return _MOST_EVALUATIONS  # this is done once, and the constraints must hold
    hard = [split for split in splits if not split.is_direct or split.kinks() is None]
    if view.geometry.is_plain and all(has_plateaus(s) and not s.is_constraint for s in hard):
        return _FOR_PLATEAUS  # the solver need only find the plateaus
    wanted = max(view.state.get(STEPS, 0) // 2, _CHEAP_ENTRIES // view.value.numel())
    return min(max(wanted, _FEWEST_EVALUATIONS), _MOST_EVALUATIONS)
