"""What a result keeps of its run, and how `start` goes on from that."""

from typing import Any

from torch import Tensor

from .._solver.lagrangian import Lagrangian
from .._solver.rounds import Solver
from .result import Result

_CUT_SHORT = ("budget", "stopped", "running")
_DIVERGED = ("infeasible", "unbounded", "noisy")  # their multipliers and scales mislead
_FIRMEST = 10.0  # times the first: after a change, x must be able to slide over the kinks again


def state_of(solver: Solver, returned: Tensor, spent: int) -> dict[str, Any]:
    """`spent` counts the evaluations of earlier calls too."""
    return {
        "shapes": _shapes(solver.problem),
        "returned": returned,
        "x": solver.point.x,
        "multiplier": solver.problem.multiplier,
        "firmness": solver.ascent.firmness,
        "lengths": solver.gauge.lengths,
        "largest": solver.gauge.largest,
        "progress": solver.problem.rows.ramp.progress,
        "evaluations": spent,
    }


def check_start(start: Result, problem: Lagrangian) -> None:
    shapes = _shapes(problem)
    if start._state and sorted(start._state["shapes"]) != sorted(shapes):
        raise ValueError(
            f"start is of parameters with the shapes {start._state['shapes']}, and not {shapes}"
        )
    theirs = [(tuple(own.shape), own.is_complex()) for own in start.multipliers]
    ours = [(tuple(split.y.shape), split.y.is_complex()) for split in problem.splits]
    if theirs != ours:
        raise ValueError(
            f"start has multipliers of the shapes {[own[0] for own in theirs]}, but the terms "
            f"have {[own[0] for own in ours]}"
        )


def resume(solver: Solver, start: Result) -> int:
    """Returns the evaluations that have been spent on the same run."""
    problem, x, spent = solver.problem, solver.point.x, 0
    if start.status in _DIVERGED:
        return 0
    multiplier = problem.rows.joined([own.detach().to(x.device) for own in start.multipliers]).to(x)
    if start._state and start._state["shapes"] == _shapes(problem):
        state: dict[str, Any] = {
            k: own.to(x) if isinstance(own, Tensor) else own for k, own in start._state.items()
        }
        solver.gauge.lengths = state["lengths"]
        solver.gauge.largest = state["largest"].maximum(x.abs())
        solver.ascent.firmness = state["firmness"].minimum(_FIRMEST * solver.ascent.first_firmness)
        # The parameters hold the best point with its structure, but the run may have gone further.
        is_untouched = (x - state["returned"]).abs() <= 100 * solver.space.eps * state["lengths"]
        if start.status in _CUT_SHORT and is_untouched.all():
            x, multiplier, spent = state["x"], state["multiplier"], state["evaluations"]
            solver.ascent.firmness = state["firmness"]
            problem.rows.ramp.progress = state["progress"]
            solver.descent.credit(spent)
    problem.set(multiplier.nan_to_num(0.0, 0.0, 0.0), problem.rho)
    solver.descent.point = problem.at(x) or solver.point
    return spent


def _shapes(problem: Lagrangian) -> list[tuple[int, ...]]:
    return [tuple(param.shape) for param in problem.space.params]
