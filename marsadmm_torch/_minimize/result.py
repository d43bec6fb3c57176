"""What `minimize` returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._structure.residuals import KKTResiduals

# A result of release 0.5 has no status, but its message has one of these.
_STATUSES = {
    "converged:": "converged",
    "is infeasible": "infeasible",
    "is unbounded": "unbounded",
    "the budget of": "budget",
    "the callback": "stopped",
    "from call to call": "noisy",
    "running": "running",
}


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `minimize`, at the point that the parameters hold.

    Attributes:
        converged: Whether that point is certified: all residuals are at most `tol`.
        message: Why the run stopped, in words.
        value: The loss plus the penalties. A constraint adds nothing; `residuals` has its miss.
        residuals: Relative ones, each the largest over the entries or rows.
        evaluations: Calls of the loss and the terms.
        multipliers: First for `penalty`, parameter by parameter, then for `terms`.
        history: A dict of numbers for each step on the multipliers.
        status: "converged", "infeasible", "unbounded", "stalled", "budget", "stopped" or "noisy".
            In a callback it is "running".

    Example:
        >>> def loss():
        ...     return model(batch).square().mean()
        >>> result = minimize(loss, model.weight, L1(0.01), max_evaluations=20)
        >>> if result.status == "budget":
        ...     result = minimize(loss, model.weight, L1(0.01), start=result)
    """

    converged: bool
    message: str
    value: float
    residuals: KKTResiduals
    evaluations: int
    multipliers: list[Tensor]
    history: list[dict[str, float]]
    status: str = ""
    _state: dict[str, Any] | None = field(default=None, compare=False)  # for `start`

    def __post_init__(self) -> None:
        if not self.status:
            found = (status for words, status in _STATUSES.items() if words in self.message)
            vars(self)["status"] = next(found, "stalled")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        residuals = ", ".join(f"{name} {own:.1e}" for name, own in self.residuals._asdict().items())
        seconds = f" in {self.history[-1]['seconds']:.3g} s" if self.history else ""
        return (
            f"{self.message if self.converged else f'not converged: {self.message}'}\n"
            f"value        {self.value:.10g}\n"
            f"residuals    {residuals}\n"
            f"evaluations  {self.evaluations}{seconds}"
        )
