"""The KKT residuals of Algorithm 1, StoManIAL and R-Smoothing, beside the theorem's k^(-1/3)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from .. import data
from ..harness import report
from ..harness.methods import PAPER, PAPER_TUNED, SMOOTHED, Method, Ours, Settings
from ..harness.options import Options
from ..harness.runner import Sweep
from ..harness.store import Row
from ..problems import Problem, gaussian_data, sparse_pca

BATCH_SIZE = 10
METHODS = [PAPER_TUNED, *SMOOTHED, PAPER]


def _residuals(
    problem: Problem, method: Method, settings: Settings, seed: int, budget: int
) -> list[Row]:
    params, batches = problem.start(seed), problem.batches(seed)
    stepper: Any = method.build(problem, params, budget, **settings)

    def full_gradient() -> Tensor:
        loss = problem.full_loss(params)
        loss.backward()
        return loss

    steps = budget // stepper.cost
    stops, rows = set(np.geomspace(1, steps, 40).round()), []
    for k in range(1, steps + 1):
        stepper.step(next(batches))
        if k in stops:
            found = (
                stepper.optimizer.kkt(full_gradient)
                if isinstance(stepper, Ours)
                else stepper.residuals()
            )
            rows.append({"gradients": k * stepper.cost, "largest": max(found)} | found._asdict())
    return rows


def _slope(run: pd.DataFrame, residual: str) -> float:
    """Fitted over the last decade."""
    tail = run[run.gradients >= run.gradients.max() / 10]
    return np.polyfit(np.log(tail.gradients), np.log(tail[residual]), 1)[0]


def main(options: Options) -> None:
    found = next(data.chosen(["mnist", "digits"], options))
    dataset = found or gaussian_data(500, 50, options.device)
    sweep, budget = Sweep("rate", options), max(options.evaluations(10_000), 20)
    problem = sparse_pca(dataset, min(10, dataset.features.shape[1] - 1), 0.1, BATCH_SIZE)
    # No schedule here has a horizon, so shorter runs serve for tuning.
    chosen = [(method, sweep.settings(problem, method, budget // 4)) for method in METHODS]
    if options.tune_only:
        return
    figure, table = Figure(figsize=(9, 3.6), layout="constrained"), []
    panels = dict(zip(("stationarity", "feasibility"), figure.subplots(1, 2)))
    for method, settings in tqdm(chosen, leave=False, disable=None):
        runs = [
            sweep.results.get(
                sweep.key(problem, method.name, seed, budget),
                partial(_residuals, problem, method, settings, seed, budget),
            )
            for seed in range(options.seeds)
        ]
        row = {"problem": problem.name, "method": method.name}
        mean = pd.concat(runs).groupby("gradients")[[*panels, "largest"]].mean()
        for residual, panel in panels.items():
            slopes = pd.Series([_slope(run, residual) for run in runs])
            row[f"{residual} slope"] = report.spread(slopes, 2)
            panel.loglog(mean[residual], label=method.name)
        table.append(row | {"largest residual at the end": f"{mean.largest.iloc[-1]:.2g}"})
    for residual, panel in panels.items():
        k = mean.index.to_numpy()
        panel.loglog(k, mean[residual].max() * k ** (-1 / 3), "k:", label="slope -1/3")
        panel.set(xlabel="minibatch gradients", title=residual)
    panels["stationarity"].legend(fontsize=8)
    figure.savefig(options.out / "rate.png", dpi=90)
    report.show(table, options, "rate")
