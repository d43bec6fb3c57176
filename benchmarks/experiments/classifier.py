"""The L1-regularised classifier on the sphere: the paper's section 5.2."""

from collections.abc import Iterator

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
from ..problems import Problem, classifier, noisy_labels

PAPER_STEPS = {"R-Subgrad": 0.005, "R-ProxSGD": 0.01, "R-ProxSPB": 0.015}
METHODS = [
    *(PAPER, PAPER_TUNED, *UNTUNED),
    *(as_in_paper(name, step) for name, step in PAPER_STEPS.items()),
    *(*TUNED_RIVALS, *SMOOTHED, *GEOOPT),
]
SYNTHETIC_SIZES = [(20000, 250), (10000, 500), (7500, 750), (5000, 1000)]
SMALL_MU = 0.005  # at the paper's 0.4 and 0.6, one weight survives


def _problems(options: Options) -> Iterator[Problem]:
    for dataset in data.chosen(["a9a", "phishing", "w8a", "synthetic"], options):
        if dataset is None:
            for size in [(1000, 25)] if options.quick else SYNTHETIC_SIZES:
                yield classifier(noisy_labels(*size, 0.5, options.device), 0.5)
        else:
            for mu in [SMALL_MU] if options.quick else [SMALL_MU, 0.4, 0.6]:
                yield classifier(dataset, mu)


def main(options: Options) -> None:
    sweep, table = Sweep("classifier", options), []
    for problem in filter(lambda problem: options.wants(problem.name), _problems(options)):
        runs = sweep.compare(problem, METHODS, options.evaluations())
        if not options.tune_only:
            table += report.summary(runs)
            report.plot_progress(runs, options.out, "classifier")
    if table:
        report.show(table, options, "classifier")
