"""Sparse PCA on the Stiefel manifold: the paper's section 5.1."""

from .. import data
from ..harness import report
from ..harness.methods import (
    GEOOPT,
    PAPER,
    PAPER_TUNED,
    SMOOTHED,
    TUNED_RIVALS,
    UNTUNED,
    as_in_paper,
)
from ..harness.options import Options
from ..harness.runner import Sweep
from ..problems import as_sum, gaussian_data, sparse_pca

# The paper gives no step sizes for R-ProxSGD and R-ProxSPB on this problem.
METHODS = [
    *(PAPER, PAPER_TUNED, *UNTUNED),
    *(as_in_paper("R-Subgrad", 0.001, offset=1), *TUNED_RIVALS, *SMOOTHED, *GEOOPT),
]
REAL_SETTINGS = [(10, 0.1), (15, 0.4), (20, 0.7)]
SYNTHETIC_SETTINGS = [(p, mu) for p in (20, 30, 40) for mu in (0.4, 0.8)]


def main(options: Options) -> None:
    sweep, budget = Sweep("spca", options), options.evaluations()
    table = []
    for found in data.chosen(["mnist", "coil100", "coil20", "synthetic"], options):
        size = (500, 50) if options.quick else (5000, 500)
        dataset = found or gaussian_data(*size, options.device)
        settings = REAL_SETTINGS if found else SYNTHETIC_SETTINGS
        most = dataset.features.shape[1] - 1  # a user's file may be narrow
        for p, mu in settings[:1] if options.quick else settings:
            problem = sparse_pca(dataset, min(p, most), mu)
            problem = problem if found else as_sum(problem)  # as a mean, it is trivial
            if not options.wants(problem.name):
                continue
            runs = sweep.compare(problem, METHODS, budget)
            if not options.tune_only:
                table += report.summary(runs)
                report.plot_progress(runs, options.out, "spca")
    if table:
        report.show(table, options, "spca")
