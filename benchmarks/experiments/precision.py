"""The time to bring all KKT residuals to 1e-6 with full gradients, in float64."""

import time
from collections.abc import Callable
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from marsadmm_torch import L1, MARSADMM

from .. import data
from ..harness import report
from ..harness.options import Options
from ..harness.store import Results, Row
from ..problems import Problem, quadratic, ring_laplacian
from ..rivals.manpg import ManPG

GOAL = 1e-6
_ROUND = 100  # steps between two looks at the residuals


def _ours(matrix: Tensor, x: Tensor, mu: float) -> tuple[Callable[[], float], Callable[[], Tensor]]:
    optimizer = MARSADMM([x], penalty=L1(mu))

    def gradient() -> None:
        x.grad = torch.empty_like(x).copy_(matrix @ x.detach()).mul_(2)

    def advance() -> float:
        for _ in range(_ROUND):
            gradient()
            optimizer.step()
        return max(optimizer.kkt(gradient))

    return advance, x.detach


def _manpg(
    matrix: Tensor, x: Tensor, mu: float
) -> tuple[Callable[[], float], Callable[[], Tensor]]:
    method = ManPG(matrix, x.detach(), mu, 2 * float(torch.linalg.eigvalsh(matrix).abs().max()))
    return lambda: max(method.step()), lambda: method.x


METHODS = {"MARS-ADMM (defaults)": _ours, "ManPG-Ada": _manpg}


def _run(name: str, matrix: Tensor, problem: Problem, seed: int, limit: float) -> list[Row]:
    x = problem.start(seed)[0]
    x.data = torch.linalg.qr(x.detach().double()).Q
    advance, point = METHODS[name](matrix, x, problem.mu)
    began, residual = time.perf_counter(), float("inf")
    while residual > GOAL and time.perf_counter() - began < limit:
        residual = advance()
    seconds = time.perf_counter() - began
    return [{"seconds": seconds, "residual": residual, "objective": problem.objective([point()])}]


def main(options: Options) -> None:
    if options.tune_only:
        return
    results, table, limit = Results(options.out / "precision.csv"), [], 1 if options.quick else 15
    cases = [("compressed modes", ring_laplacian(200).double().to(options.device), 6, 0.01)]
    for dataset in data.chosen(["mnist"], options):
        if dataset:
            cases.append(
                (f"{dataset.name} covariance", -dataset.features.T.cov().double(), 10, 0.1)
            )
    for label, matrix, p, mu in cases:
        problem = quadratic(label, matrix, min(p, len(matrix)), mu)
        for name in METHODS:
            runs = pd.concat(
                results.get(
                    {"problem": problem.name, "method": name, "seed": seed, "limit": limit},
                    partial(_run, name, matrix, problem, seed, limit),
                )
                for seed in range(options.seeds)
            )
            each = [
                f"{r.seconds:.1f}" if r.residual <= GOAL else f"over {limit} ({r.residual:.0e})"
                for r in runs.itertuples()
            ]
            row = {"problem": problem.name, "method": name, "seconds, by seed": ", ".join(each)}
            table.append(row | {"objective": report.spread(runs.objective)})
    report.show(table, options, "precision")
