"""Every method that is compared, behind one interface."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import geoopt
from torch import Tensor

from marsadmm_torch import L1, MARSADMM

from .problems import Batch, Params, Problem
from .rivals import ProxSGD, ProxSPB, Schedule, Subgradient

Settings = dict[str, float]


class Stepper(Protocol):
    cost: int  # of a step, in the budget's gradient evaluations
    evaluations: float  # spent so far

    def step(self, batch: Batch) -> None: ...

    def finish(self) -> None: ...


@dataclass(frozen=True)
class Method:
    name: str
    build: Callable[..., Stepper]  # (problem, params, budget, **settings)
    variants: list[Settings] = field(default_factory=lambda: [{}])  # where each search starts
    searched: tuple[str, ...] = ()  # the settings that the search moves


class Ours:
    def __init__(self, problem: Problem, params: Params, optimizer: MARSADMM, cost: int) -> None:
        self.problem, self.params, self.optimizer, self.cost = problem, params, optimizer, cost
        self.evaluations = 0.0

    def step(self, batch: Batch) -> None:
        def closure() -> Tensor:
            self.evaluations += 1
            self.optimizer.zero_grad()
            loss = self.problem.loss(self.params, batch)
            loss.backward()
            return loss

        if self.cost == 2:
            self.optimizer.step(closure)
        else:
            closure()
            self.optimizer.step()

    def finish(self) -> None:
        if not self.optimizer.defaults["paper"]:  # the paper reports the iterate itself
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "finalize could not")  # `zeros` shows it
                self.optimizer.finalize()


class Geoopt:
    """The penalty is in the loss, and the learning rate falls linearly to 0."""

    cost = 1

    def __init__(
        self, problem: Problem, params: Params, budget: int, lr: float, **settings: float
    ) -> None:
        kind = geoopt.optim.RiemannianSGD if "momentum" in settings else geoopt.optim.RiemannianAdam
        self.problem, self.params, self.schedule = problem, params, _linear(lr, budget)
        self.optimizer = kind(params, lr, **settings)
        self.evaluations = 0.0

    def step(self, batch: Batch) -> None:
        self.evaluations += 1
        self.optimizer.param_groups[0]["lr"] = self.schedule(int(self.evaluations))
        self.optimizer.zero_grad()
        (self.problem.loss(self.params, batch) + self.problem.penalty(self.params)).backward()
        self.optimizer.step()

    def finish(self) -> None:
        pass


def _linear(first: float, steps: int) -> Schedule:
    return lambda k: first * (1 - (k - 1) / max(steps, 1))


def _paper(
    problem: Problem, params: Params, budget: int, c_eta: float = 0.01, eta_rho: float = 0.5
) -> Ours:
    optimizer = MARSADMM.paper(params, L1(problem.mu), c_eta=c_eta, c_rho=eta_rho / c_eta)
    return Ours(problem, params, optimizer, cost=2)


def untuned(closure: bool, multiplier: float = 1.0) -> Method:
    def build(problem: Problem, params: Params, budget: int) -> Ours:
        optimizer = MARSADMM(params[:1], penalty=L1(problem.mu))
        if params[1:]:
            optimizer.add_param_group({"params": params[1:], "penalty": None})
        for group in optimizer.param_groups:
            group["lr"] *= multiplier
        return Ours(problem, params, optimizer, cost=2 if closure else 1)

    scaled = "" if multiplier == 1 else f", lr x{multiplier:g}"
    return Method(f"MARS-ADMM (defaults, {'closure' if closure else 'plain'}{scaled})", build)


_RIVALS = {"R-Subgrad": Subgradient, "R-ProxSGD": ProxSGD, "R-ProxSPB": ProxSPB}


def as_in_paper(name: str, step: float, offset: int = 0) -> Method:
    """A rival with the step size `step` / sqrt(k + offset)."""

    def build(problem: Problem, params: Params, budget: int, step: float) -> Stepper:
        return _RIVALS[name](problem, params, lambda k: step / (k + offset) ** 0.5)

    return Method(f"{name} (paper)", build, [{"step": step}])


def _tuned(name: str) -> Method:
    def build(problem: Problem, params: Params, budget: int, step: float) -> Stepper:
        return _RIVALS[name](problem, params, _linear(step, budget // _RIVALS[name].cost))

    return Method(f"{name} (tuned)", build, [{"step": 0.1}], ("step",))


PAPER = Method("MARS-ADMM (paper)", _paper)
PAPER_TUNED = Method(
    "MARS-ADMM (paper, tuned)", _paper, [{"c_eta": 0.1, "eta_rho": 0.5}], ("c_eta", "eta_rho")
)
UNTUNED = [untuned(closure=True), untuned(closure=False)]
TUNED_RIVALS = [_tuned(name) for name in _RIVALS]
GEOOPT = [
    Method(
        "RiemannianSGD (tuned)",
        Geoopt,
        [{"lr": 0.1, "momentum": 0.0}, {"lr": 0.1**1.5, "momentum": 0.9}],
        ("lr",),
    ),
    Method("RiemannianAdam (tuned)", Geoopt, [{"lr": 0.1**0.5}], ("lr",)),
]
