"""The paper's Table 2: the classifier under growing label noise."""

from ..harness import report
from ..harness.methods import PAPER, TUNED_RIVALS, UNTUNED, as_in_paper
from ..harness.options import Options
from ..harness.runner import Sweep
from ..problems import classifier, noisy_labels
from .classifier import PAPER_STEPS

SPIDER = as_in_paper("R-ProxSPB", PAPER_STEPS["R-ProxSPB"])
METHODS = [SPIDER, PAPER, TUNED_RIVALS[-1], UNTUNED[0]]
# (mu, variance): the objectives that the paper prints for R-ProxSPB and MARS-ADMM
PRINTED = {
    (0.01, 0.01): (0.2872, 0.2735),
    (0.25, 1): (0.7590, 0.7144),
    (0.5, 5): (1.0924, 0.9897),
    (0.75, 10): (1.3505, 1.2288),
}


def main(options: Options) -> None:
    sweep, table = Sweep("noise", options), []
    for (mu, variance), printed in PRINTED.items():
        dataset = noisy_labels(5000 if options.quick else 500_000, 10, variance, options.device)
        runs = sweep.compare(classifier(dataset, mu, 500), METHODS, options.evaluations())
        if options.tune_only:
            continue
        report.plot_progress(runs, options.out, "noise")
        in_paper = dict(zip((SPIDER.name, PAPER.name), printed))
        for method, own in report.finals(runs).groupby("method", sort=False):
            table.append(
                {
                    "mu, variance": f"{mu}, {variance}",
                    "method": method,
                    "printed": f"{in_paper[method]:.4f}" if method in in_paper else "",
                    "objective": report.spread(own.objective, 4),
                    "seconds": report.spread(own.seconds, 3),
                }
            )
    if table:
        report.show(table, options, "noise")
