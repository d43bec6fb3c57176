"""The untuned optimizer against the best of geoopt's, tuned, on problems of many kinds."""

from dataclasses import replace
from functools import partial

import pandas as pd

from ..harness import report
from ..harness.methods import EUCLIDEAN, GEOOPT, UNTUNED, Method, untuned
from ..harness.options import Options
from ..harness.runner import Sweep, run
from ..harness.store import Results, Row
from ..problems import Problem, suite

PLAIN = UNTUNED[1]
VARIANTS = {"closure": UNTUNED[0], "x0.3": untuned(False, 0.3), "x3": untuned(False, 3)}
_WARM_LOOKS = {1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 75, 100, 150, 200, 300}


def _warm_start(problem: Problem, seed: int, budget: int) -> list[Row]:
    """The worst finalised objective of a new optimizer that starts where a run has ended."""
    solution = [param.detach() for param in run(problem, PLAIN, {}, seed, budget, 1)[1]]
    problem = replace(problem, draw=lambda: [param.clone() for param in solution])
    params, batches = problem.start(seed), problem.batches(seed + 1000)
    stepper, first, worst = PLAIN.build(problem, params, budget), problem.objective(params), 0.0
    for step in range(1, min(max(_WARM_LOOKS), budget) + 1):
        stepper.step(next(batches))
        if step in _WARM_LOOKS:
            with stepper.optimizer.finalized():  # type: ignore[attr-defined]
                worst = max(worst, problem.objective(params) / first)
    return [{"worst": worst}]


def _row(entry: suite.Entry, sweep: Sweep) -> Row | None:
    kind, problem, budget = entry
    rivals = EUCLIDEAN if kind == "plain" else GEOOPT
    variants: dict[str, Method] = VARIANTS if kind in ("smooth", "network") else {}
    runs = sweep.compare(problem, [*rivals, PLAIN, *variants.values()], budget)
    if sweep.options.tune_only:
        return None
    last = report.finals(runs).groupby("method")
    means, ours = last.objective.mean(), last.get_group(PLAIN.name)
    if kind == "plain":
        names = [PLAIN.name, *(method.name for method in rivals)]
        return {"problem": problem.name} | {
            n: report.spread(last.get_group(n).objective, 4) for n in names
        }
    best = means[[method.name for method in rivals]].idxmin()
    row = {
        "kind": kind,
        "problem": problem.name,
        "gradients": budget,
        "best geoopt": f"{report.spread(last.get_group(best).objective)} ({best.split()[0][10:]})",
        "ours over it": report.spread(ours.objective / means[best]),
        "zeros": f"{ours.zeros.mean():.0%}",
    }
    row |= {name: f"{means[method.name] / means[best]:.4f}" for name, method in variants.items()}
    if kind == "smooth":
        warm = Results(sweep.options.out / "defaults-warm.csv")
        starts = (
            warm.get(
                sweep.key(problem, PLAIN.name, seed, budget),
                partial(_warm_start, problem, seed, budget),
            )
            for seed in range(sweep.options.seeds)
        )
        row["warm start"] = f"{pd.concat(starts).worst.max():.4f}"
    return row


def main(options: Options) -> None:
    sweep = Sweep("defaults", options, checkpoints=1, fine=True)
    entries = [entry for entry in suite.entries(options) if options.wants(entry.problem.name)]
    order = ["network", "fine-tuning", "held out", "smooth", "plain"]
    entries.sort(key=lambda entry: order.index(entry.kind))
    rows = [row for entry in entries if (row := _row(entry, sweep))]
    for name, constrained in (("defaults", True), ("defaults-plain", False)):
        if table := [row for row in rows if ("kind" in row) == constrained]:
            report.show(table, options, name)
