"""Wall time to come within 0.5% of the best known objective, each rival's horizon tuned too."""

from dataclasses import replace

from .. import data
from ..harness import report
from ..harness.methods import GEOOPT, TUNED_RIVALS, UNTUNED
from ..harness.options import Options
from ..harness.runner import Sweep
from ..problems import gaussian_data, sparse_pca

METHODS = [*UNTUNED, *GEOOPT, *TUNED_RIVALS]
MARGIN = 0.005


def main(options: Options) -> None:
    found = next(data.chosen(["mnist", "digits"], options))
    dataset = found or gaussian_data(500, 50, options.device)
    problem = sparse_pca(dataset, min(10, dataset.features.shape[1] - 1), 0.1)
    longest = options.evaluations(3200)
    horizons = sorted({max(round(longest * 2 ** (-i / 4)), 2) for i in range(21)})

    # Which horizon is enough does not depend on the clock, so it is found first.
    search = Sweep("race-horizons", replace(options, tune_only=False), checkpoints=1, fine=True)
    best = report.finals(search.compare(problem, [*UNTUNED, GEOOPT[0]], longest)).objective.min()
    target, enough = best + MARGIN * abs(best), {}
    methods = [method for method in METHODS if options.wants(method.name)]
    for method in methods:
        for horizon in horizons:
            if report.finals(search.compare(problem, [method], horizon)).objective.mean() <= target:
                enough[method.name] = horizon
                break
    if options.tune_only:
        return

    race = Sweep("race", options, checkpoints=10)
    race.tuning = search.tuning
    finishers = [method for method in METHODS if method.name in enough]
    runs = race.compare(problem, finishers, [enough[method.name] for method in finishers])
    report.plot_progress(runs, options.out, "race")
    last = report.finals(runs)
    fastest = (
        last[last.method.isin([m.name for m in GEOOPT])].groupby("method").seconds.mean().min()
    )
    table = []
    for method in methods:
        own = last[last.method == method.name]
        row = {"method": method.name, "budget": f"over {longest}"}
        if len(own):
            row |= {
                "budget": str(enough[method.name]),
                "objective": report.spread(own.objective),
                "seconds": report.spread(own.seconds, 3),
                "over the best geoopt's": f"{own.seconds.mean() / fastest:.2f}",
            }
        table.append(row)
    print(f"{problem.name}: the best objective seen is {best:.5g}, and the target {target:.5g}")
    report.show(table, options, "race")
