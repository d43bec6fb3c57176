"""Algorithm 1's KKT residuals against k, beside the theorem's k^(-1/3)."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from marsadmm_torch import L1, MARSADMM, KKTResiduals

from .. import data, report
from ..methods import PAPER, Ours
from ..options import Options
from ..problems import Problem, gaussian_data, sparse_pca
from ..runner import Sweep
from ..store import Row

BATCH_SIZES = (1, 10, 100)


def _residuals(problem: Problem, seed: int, steps: int) -> list[Row]:
    params, batches = problem.start(seed), problem.batches(seed)
    optimizer = MARSADMM.paper(params, L1(problem.mu))
    stepper = Ours(problem, params, optimizer, closure=True)

    def full_gradient() -> Tensor:
        loss = problem.full_loss(params)
        loss.backward()
        return loss

    stops, rows = set(np.geomspace(1, steps, 60).round()), []
    for k in range(1, steps + 1):
        stepper.step(next(batches))
        if k in stops:
            rows.append({"step": k} | optimizer.kkt(full_gradient)._asdict())
    return rows


def _slope(run: pd.DataFrame, residual: str) -> float:
    """Fitted over the last decade of k."""
    tail = run[run.step >= run.step.max() / 10]
    return np.polyfit(np.log(tail.step), np.log(tail[residual]), 1)[0]


def main(options: Options) -> None:
    if options.tune_only:
        return
    found = next(data.chosen(["mnist", "digits"], options))
    dataset = found or gaussian_data(500, 50, options.device)
    sweep, budget = Sweep("rate", options), max(options.evaluations(10_000), 4)
    figure, table = Figure(figsize=(11, 3.6), layout="constrained"), []
    panels = dict(zip(KKTResiduals._fields, figure.subplots(1, 3)))
    for batch_size in tqdm(BATCH_SIZES, leave=False):
        problem = sparse_pca(dataset, min(10, dataset.features.shape[1] - 1), 0.1, batch_size)
        runs = [
            sweep.results.get(
                sweep.key(problem, PAPER.name, seed, budget),
                partial(_residuals, problem, seed, budget // 2),
            )
            for seed in range(options.seeds)
        ]
        row = {"problem": problem.name, "batch": batch_size, "theorem": "-0.33"}
        mean = pd.concat(runs).groupby("step")[list(panels)].mean()
        for residual, panel in panels.items():
            row[residual] = report.spread(pd.Series([_slope(run, residual) for run in runs]), 2)
            panel.loglog(mean[residual], label=f"batch {batch_size}")
        table.append(row)
    for residual, panel in panels.items():
        k = mean.index.to_numpy()
        panel.loglog(k, mean[residual].max() * k ** (-1 / 3), "k:", label="slope -1/3")
        panel.set(xlabel="k", title=residual)
    panels["stationarity"].legend()
    figure.savefig(options.out / "rate.png", dpi=90)
    report.show(table, options.out / "rate.md")
