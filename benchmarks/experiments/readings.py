"""The paper prints its losses as sums, and does not say how a batch's gradient is scaled."""

from .. import data
from ..harness import report
from ..harness.methods import PAPER, UNTUNED, as_in_paper
from ..harness.options import Options
from ..harness.runner import Sweep
from ..problems import as_sum, classifier, gaussian_data, sparse_pca
from .classifier import PAPER_STEPS


def main(options: Options) -> None:
    sweep, table = Sweep("readings", options, checkpoints=1), []
    synthetic = gaussian_data(*((500, 50) if options.quick else (5000, 500)), options.device)
    subgradient = as_in_paper("R-Subgrad", 0.001, offset=1)
    cases = [(sparse_pca(synthetic, 20, mu), subgradient) for mu in (0.4, 0.8)]
    for dataset in data.chosen(["a9a"], options):
        if dataset:
            cases.append(
                (classifier(dataset, 0.4), as_in_paper("R-Subgrad", PAPER_STEPS["R-Subgrad"]))
            )
    for problem, rival in cases:
        for reading in ("unbiased", "batch sum", "batch mean"):
            runs = sweep.compare(
                as_sum(problem, reading), [PAPER, rival, UNTUNED[1]], options.evaluations()
            )
            if not options.tune_only:
                last = report.finals(runs).groupby("method", sort=False)
                row = {"problem": problem.name, "gradient": reading}
                row |= {method: report.spread(own.objective) for method, own in last}
                table.append(row | {"the defaults' zeros": f"{last.zeros.mean().iloc[-1]:.0%}"})
    if table:
        report.show(table, options, "readings")
