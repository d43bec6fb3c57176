"""The cost of one whole step(), beside RiemannianSGD with momentum and no penalty."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor
from tqdm import tqdm

from marsadmm_torch import L1, MARSADMM

from .. import report
from ..meters import count_calls, peak_bytes
from ..options import Options
from ..runner import now
from ..store import Results, Row

ROUND = 11  # steps: one of them samples the step rule's statistics, as in a real run


class Case(NamedTuple):
    manifold: geoopt.Manifold
    shape: tuple[int, ...]
    copies: int = 1

    def __str__(self) -> str:
        many = f"{self.copies} x " if self.copies > 1 else ""
        return f"{many}{type(self.manifold).__name__} {'x'.join(map(str, self.shape))}"


_STIEFEL_SHAPES = [(784, 10), (784, 20), (1024, 20), (500, 40), (4096, 64), (512, 512)]
CASES = [
    *(Case(geoopt.EuclideanStiefel(), shape) for shape in _STIEFEL_SHAPES),
    Case(geoopt.Stiefel(), (784, 20)),
    Case(geoopt.EuclideanStiefel(), (64, 16), 100),
    Case(geoopt.Sphere(), (10_000, 128)),
    Case(geoopt.Sphere(), (300,)),
]
QUICK_CASES = [CASES[0], Case(geoopt.EuclideanStiefel(), (64, 16), 10), CASES[-1]]

OPTIMIZERS: dict[str, Callable[[list[Tensor]], torch.optim.Optimizer]] = {
    "geoopt": partial(geoopt.optim.RiemannianSGD, lr=1e-3, momentum=0.9),
    "ours": partial(MARSADMM, penalty=L1(0.01)),
    "closure": partial(MARSADMM, penalty=L1(0.01)),
    "swap": partial(MARSADMM, lr=1e-3, momentum=0.9),
    "SGD": partial(torch.optim.SGD, lr=1e-3, momentum=0.9),
}


class Subject:
    """An optimizer fed with ready-made random gradients, so that autograd is left out."""

    def __init__(self, name: str, case: Case, device: torch.device) -> None:
        torch.manual_seed(0)
        points = [case.manifold.random(*case.shape).contiguous() for _ in range(case.copies)]
        self.params: list[Tensor] = [
            geoopt.ManifoldParameter(point.to(device), manifold=case.manifold) for point in points
        ]
        self.gradients = [[torch.randn_like(p) for p in self.params] for _ in range(2)]
        # Each comes with its negative, so that the parameters do not drift to a fixed point.
        self.gradients += [[-g for g in gradients] for gradients in self.gradients]
        self.optimizer: Any = OPTIMIZERS[name](self.params)
        self.device, self.with_closure, self.steps = device, name == "closure", 0

    def step(self) -> float:
        """Seconds spent in step()."""
        self.steps += 1
        self._feed()
        began = now(self.device)
        self.optimizer.step(self._closure if self.with_closure else None)
        return now(self.device) - began

    def round(self) -> float:
        return statistics.fmean(self.step() for _ in range(ROUND))

    def _feed(self) -> None:
        for param, gradient in zip(self.params, self.gradients[self.steps % 4]):
            param.grad = gradient

    def _closure(self) -> None:
        self._feed()


def _measure(case: Case, options: Options) -> list[Row]:
    subjects = {name: Subject(name, case, options.device) for name in OPTIMIZERS}
    rounds: dict[str, list[float]] = {name: [] for name in subjects}
    least, seconds = (3, 0) if options.quick else (5, 3)
    began = now(options.device)
    while len(rounds["ours"]) < least or now(options.device) - began < seconds:
        for name, subject in subjects.items():
            rounds[name].append(subject.round())
    rows = []
    for name, subject in subjects.items():
        calls, reads = count_calls(subject.round)
        rows.append(
            {
                "optimizer": name,
                "seconds": statistics.median(rounds[name]),
                "speedup": statistics.median(a / b for a, b in zip(rounds["geoopt"], rounds[name])),
                "calls": calls / ROUND,
                "reads": reads / ROUND,
                "peak_bytes": _peak_with_state(name, case, options.device),
            }
        )
    return rows


def _peak_with_state(name: str, case: Case, device: torch.device) -> int:
    fresh = Subject(name, case, device)
    return peak_bytes(lambda: [fresh.step() for _ in range(3)], device)


def main(options: Options) -> None:
    if options.tune_only:
        return
    results, timings, costs = Results(options.out / "step.csv"), [], []
    for case in tqdm(QUICK_CASES if options.quick else CASES, leave=False):
        for threads in (1, 2):
            torch.set_num_threads(threads)
            key = {"case": str(case), "threads": threads, "device": str(options.device)}
            key["quick"] = options.quick
            found = results.get(key, partial(_measure, case, options)).set_index("optimizer")
            timings.append(
                {"parameters": str(case), "threads": threads}
                | {f"{name} µs": f"{found.seconds[name] * 1e6:,.0f}" for name in OPTIMIZERS}
                | {f"geoopt / {name}": f"{found.speedup[name]:.2f}" for name in ("ours", "swap")}
            )
        size = 4 * case.copies * torch.Size(case.shape).numel()
        found["peak memory"] = found.peak_bytes / size
        costs.append(
            {"parameters": str(case)}
            | {
                f"{name}: {column}": f"{found[column][name]:.3g}"
                for column in ("calls", "reads", "peak memory")
                for name in ("geoopt", "ours")
            }
        )
    report.show(timings, options.out / "step.md")
    report.show(costs, options.out / "step-costs.md")
