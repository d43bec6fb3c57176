"""The untuned optimizer against the best of geoopt's, tuned, on problems of many kinds."""

from collections.abc import Iterator
from dataclasses import replace

import geoopt

from .. import data, problems, report
from ..data import Dataset
from ..files import DataError
from ..methods import GEOOPT, UNTUNED, untuned
from ..options import Options
from ..problems import Problem, classifier, network, quadratic, regression, sparse_pca
from ..runner import Sweep

COLUMNS = {
    "closure": UNTUNED[0],
    "plain": UNTUNED[1],
    "closure x0.3": untuned(True, 0.3),
    "closure x3": untuned(True, 3),
    "plain x0.3": untuned(False, 0.3),
    "plain x3": untuned(False, 3),
}
SMALL_MU = {"a9a": 0.01, "w8a": 0.002, "phishing": 0.005}


def _on_data(dataset: Dataset) -> Iterator[Problem]:
    name = dataset.name
    if name in SMALL_MU:
        yield classifier(dataset, SMALL_MU[name])
    elif name == "digits":
        yield replace(sparse_pca(dataset, 6, 0.02, 8), name="digits p=6 mu=0.02 batch 8")
        yield replace(sparse_pca(dataset, 8, 0.02, 1797), name="digits p=8 mu=0.02 full batch")
        yield network(dataset, [32, 32, 32], 2e-3, 32)
    elif dataset.features.shape[1] <= 10:
        raise DataError(f"{name} has too few features for 10 sparse components")
    else:
        yield sparse_pca(dataset, 10, 0.1)
    if name == "mnist":
        yield sparse_pca(dataset, 15, 0.4)
        yield network(dataset, [64], 1e-3, 128)


def _synthetic(options: Options) -> Iterator[Problem]:
    device, stiefel = options.device, geoopt.EuclideanStiefel()
    yield regression(stiefel, 1, 1.0, 0.05, device)
    yield regression(stiefel, 1000, 0.3, 0.005, device)
    yield regression(geoopt.Euclidean(), 100, 0.3, 0.01, device)
    yield quadratic("noiseless cond=1000", problems.stiff_matrix(100, 1000).to(device), 4, 0.5)
    yield quadratic("noiseless modes", problems.ring_laplacian(200).to(device), 6, 0.01)


def main(options: Options) -> None:
    sweep, table = Sweep("defaults", options, checkpoints=10, fine=True), []
    for dataset in data.chosen(["mnist", "coil20", *SMALL_MU, "digits", "synthetic"], options):
        for problem in _on_data(dataset) if dataset else _synthetic(options):
            runs = sweep.compare(problem, [*GEOOPT, *COLUMNS.values()], options.evaluations())
            if options.tune_only:
                continue
            report.plot_progress(runs, options.out, "defaults")
            last = report.finals(runs).set_index("seed").groupby("method")
            means, zeros = last.objective.mean(), last.zeros.mean()
            rival = means[[method.name for method in GEOOPT]].idxmin()
            row = {
                "problem": problem.name,
                "best geoopt": f"{report.spread(last.get_group(rival).objective)} "
                f"({rival.removeprefix('Riemannian').split()[0]})",
            }
            for column, method in COLUMNS.items():
                row[column] = f"{means[method.name] / means[rival]:.4f}"
                if method in UNTUNED and options.seeds > 1:
                    deviation = last.get_group(method.name).objective.std() / means[rival]
                    row[column] += f" ± {deviation:.4f}"
            row["zeros, ours / geoopt"] = f"{zeros[UNTUNED[0].name]:.0%} / {zeros[rival]:.0%}"
            table.append(row)
            if options.quick:
                break
    if table:
        report.show(table, options.out / "defaults.md")
