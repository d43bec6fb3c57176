"""Every method that is compared, behind one interface."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import geoopt
import prodigyopt
import schedulefree
import torch
from torch import Tensor

from marsadmm_torch import L1, MARSADMM

from ..problems import Batch, Params, Problem
from ..rivals.proximal import ProxSGD, ProxSPB, Schedule, Subgradient
from ..rivals.smoothing import Smoothing, StoManIAL

Settings = dict[str, float]


class Stepper(Protocol):
    cost: int  # of a step, in the budget's gradient evaluations; for our closure loop, the least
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
    def __init__(
        self,
        problem: Problem,
        params: Params,
        optimizer: MARSADMM,
        closure: bool,
        schedule: Schedule | None = None,
    ) -> None:
        self.problem, self.params, self.optimizer = problem, params, optimizer
        self.with_closure, self.cost = closure, 2 if optimizer.defaults["paper"] else 1
        self.schedule, self.evaluations = schedule, 0.0

    def step(self, batch: Batch) -> None:
        if self.schedule:
            for group in self.optimizer.param_groups:
                group["lr"] = self.schedule(int(self.evaluations) + 1)

        def closure() -> Tensor:
            self.evaluations += 1
            self.optimizer.zero_grad()
            loss = self.problem.loss(self.params, batch)
            loss.backward()
            return loss

        if self.with_closure:
            self.optimizer.step(closure)
        else:
            closure()
            self.optimizer.step()

    def finish(self) -> None:
        if not self.optimizer.defaults["paper"]:  # the paper reports the iterate itself
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "finalize could not")  # `zeros` shows it
                self.optimizer.finalize()


class Standard:
    """An ordinary optimizer with the penalty in its loss. A schedule sets its learning rate."""

    cost = 1

    def __init__(
        self, problem: Problem, params: Params, optimizer: Any, schedule: Schedule | None
    ) -> None:
        self.problem, self.params, self.optimizer = problem, params, optimizer
        self.schedule, self.evaluations = schedule, 0.0
        getattr(optimizer, "train", lambda: None)()  # Schedule-Free's modes

    def step(self, batch: Batch) -> None:
        self.evaluations += 1
        if self.schedule:
            self.optimizer.param_groups[0]["lr"] = self.schedule(int(self.evaluations))
        self.optimizer.zero_grad()
        (self.problem.loss(self.params, batch) + self.problem.penalty(self.params)).backward()
        self.optimizer.step()

    def finish(self) -> None:
        getattr(self.optimizer, "eval", lambda: None)()


def scheduled(kind: Callable[..., Any]) -> Callable[..., Standard]:
    def build(problem: Problem, params: Params, budget: int, lr: float, **more: float) -> Standard:
        return Standard(problem, params, kind(params, lr, **more), warm_and_decay(lr, budget))

    return build


def warm_and_decay(lr: float, steps: int) -> Schedule:
    """Warm-up over a twentieth of the steps, then linear decay to 0."""
    return lambda k: min(20 * k / steps * lr, _linear(lr, steps)(k))


def _groups(problem: Problem, params: Params) -> list[dict[str, Any]]:
    groups: list[dict[str, Any]] = [
        {
            "params": params[: problem.constrained],
            "penalty": L1(problem.mu) if problem.mu else None,
        },
        {"params": params[problem.constrained :]},
    ]
    return [group for group in groups if group["params"]]


def recipe(problem: Problem, params: Params, budget: int, lr: float) -> Ours:
    """MARSADMM.adamw, with the rivals' schedule, and no decay since geoopt's rivals have none."""
    optimizer = MARSADMM.adamw(_groups(problem, params), lr, weight_decay=0.0)
    return Ours(problem, params, optimizer, False, warm_and_decay(lr, budget))


def _prodigy(problem: Problem, params: Params, budget: int) -> Standard:
    """As its authors advise: lr = 1 with cosine annealing."""
    optimizer = prodigyopt.Prodigy(params)
    return Standard(problem, params, optimizer, lambda k: math.cos(k / budget * math.pi / 2) ** 2)


def _schedule_free(problem: Problem, params: Params, budget: int) -> Standard:
    return Standard(problem, params, schedulefree.AdamWScheduleFree(list(params)), None)


def _linear(first: float, steps: int) -> Schedule:
    return lambda k: first * (1 - (k - 1) / max(steps, 1))


def _paper(
    problem: Problem, params: Params, budget: int, c_eta: float = 0.01, eta_rho: float = 0.5
) -> Ours:
    optimizer = MARSADMM.paper(params, L1(problem.mu), c_eta=c_eta, c_rho=eta_rho / c_eta)
    return Ours(problem, params, optimizer, closure=True)


def untuned(closure: bool, multiplier: float = 1.0) -> Method:
    def build(problem: Problem, params: Params, budget: int) -> Ours:
        optimizer = MARSADMM(_groups(problem, params))
        for group in optimizer.param_groups:
            group["lr"] *= multiplier
        return Ours(problem, params, optimizer, closure)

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
SMOOTHED = [
    Method(
        "StoManIAL (tuned)",
        lambda problem, params, _, **settings: StoManIAL(problem, params, **settings),
        [{"step": 0.1, "eta_nu": 0.1}],
        ("step", "eta_nu"),
    ),
    Method(
        "R-Smoothing (tuned)",
        lambda problem, params, _, **settings: Smoothing(problem, params, **settings),
        [{"step": 0.316, "smoothing": 0.1}],
        ("step", "smoothing"),
    ),
]
GEOOPT = [
    Method(
        "RiemannianSGD (tuned)",
        scheduled(geoopt.optim.RiemannianSGD),
        [{"lr": 0.1, "momentum": 0.0}, {"lr": 0.1**1.5, "momentum": 0.9}],
        ("lr",),
    ),
    Method(
        "RiemannianAdam (tuned)", scheduled(geoopt.optim.RiemannianAdam), [{"lr": 0.01}], ("lr",)
    ),
]
EUCLIDEAN = [
    Method("AdamW (tuned)", scheduled(torch.optim.AdamW), [{"lr": 0.01}], ("lr",)),
    Method("Prodigy", _prodigy),
    Method("Schedule-Free", _schedule_free),
]
