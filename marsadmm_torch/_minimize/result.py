"""What `minimize` returns."""

from dataclasses import dataclass

from torch import Tensor

from .._structure.residuals import KKTResiduals


@dataclass(frozen=True, repr=False)
class Result:
    """Of the point that the parameters hold.

    Attributes:
        converged: Whether all residuals are at most `tol`.
        message: Why the run stopped. In a callback it is "running".
        value: The loss plus the penalties. A constraint adds nothing; `residuals` has its miss.
        residuals: Relative ones, each the largest over the parameters or terms.
        evaluations: Calls of the loss and the terms.
        multipliers: First for `penalty`, parameter by parameter, then for `terms`.
        history: A dict of numbers for each step on the multipliers.
    """

    converged: bool
    message: str
    value: float
    residuals: KKTResiduals
    evaluations: int
    multipliers: list[Tensor]
    history: list[dict[str, float]]

    def __repr__(self) -> str:
        residuals = ", ".join(f"{name} {own:.1e}" for name, own in self.residuals._asdict().items())
        seconds = f" in {self.history[-1]['seconds']:.3g} s" if self.history else ""
        return (
            f"{self.message if self.converged else f'not converged: {self.message}'}\n"
            f"value        {self.value:.10g}\n"
            f"residuals    {residuals}\n"
            f"evaluations  {self.evaluations}{seconds}"
        )
