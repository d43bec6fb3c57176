"""The problems on which the defaults are judged."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import geoopt

from .. import data
from ..data import Dataset
from ..data.files import DataError
from ..harness.options import Options
from . import classic, networks
from .classic import Problem, classifier, network, quadratic, regression, sparse_pca

SMALL_MU = {"a9a": 0.01, "w8a": 0.002, "phishing": 0.005}


class Entry(NamedTuple):
    # "held out" problems played no part in the choice of the defaults' constants.
    kind: str  # smooth, network, fine-tuning, plain or held out
    problem: Problem
    budget: int = 2000


def _network(problem: Problem, later: Problem, options: Options) -> Iterator[Entry]:
    yield Entry("network", problem, 800)
    yield Entry("fine-tuning", networks.fine_tuning(problem, later, options.evaluations(800)), 200)
    yield Entry("plain", networks.unconstrained(problem), 800)


def _on_data(dataset: Dataset, options: Options) -> Iterator[Entry]:
    name = dataset.name
    if name in SMALL_MU:
        yield Entry("smooth", classifier(dataset, SMALL_MU[name]))
    elif name == "digits":
        for p, size, label in ((6, 8, "batch 8"), (8, 1797, "full batch")):
            problem = sparse_pca(dataset, p, 0.02, size)
            yield Entry("smooth", replace(problem, name=f"{problem.name} {label}"))
        yield Entry("network", network(dataset, [32, 32, 32], 2e-3, 32))
    elif dataset.features.shape[1] <= 10:
        raise DataError(f"{name} has too few features for 10 sparse components")
    else:
        yield Entry("smooth", sparse_pca(dataset, 10, 0.1))
    if name == "mnist":
        yield Entry("smooth", sparse_pca(dataset, 15, 0.4))
        mlp, cnn = network(dataset, [64], 1e-3, 128), networks.cnn(dataset)
        yield Entry("network", mlp)
        yield Entry("fine-tuning", networks.fine_tuning(mlp, mlp, options.evaluations()), 200)
        yield from _network(cnn, cnn, options)
        yield from _network(networks.rnn(dataset), networks.rnn(dataset, shift=2), options)
    if name == "coil20":
        yield Entry("held out", networks.autoencoder(dataset), 800)
        yield Entry("held out", networks.cnn(dataset, 1e-3), 400)


def _synthetic(options: Options) -> Iterator[Entry]:
    device, stiefel = options.device, geoopt.EuclideanStiefel()
    for problem in (
        regression(stiefel, 1, 1.0, 0.05, device),
        regression(stiefel, 1000, 0.3, 0.005, device),
        regression(geoopt.Euclidean(), 100, 0.3, 0.01, device),
        quadratic("noiseless cond=1000", classic.stiff_matrix(100, 1000).to(device), 4, 0.5),
        quadratic("noiseless modes", classic.ring_laplacian(200).to(device), 6, 0.01),
    ):
        yield Entry("smooth", problem)
    prose, code = (networks.transformer(device, code=code) for code in (False, True))
    yield from _network(prose, code, options)
    yield Entry("held out", networks.gru(device), 600)


def entries(options: Options) -> Iterator[Entry]:
    for dataset in data.chosen(["mnist", "synthetic", "coil20", *SMALL_MU, "digits"], options):
        for entry in _on_data(dataset, options) if dataset else _synthetic(options):
            yield entry._replace(budget=options.evaluations(entry.budget))
            if options.quick:
                break
