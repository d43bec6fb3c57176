"""Our estimator against scikit-learn's two estimators, xeofs and a power method."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import torch
import xarray
import xeofs
from matplotlib.figure import Figure
from sklearn.decomposition import MiniBatchSparsePCA, SparsePCA
from threadpoolctl import threadpool_limits

from marsadmm_torch.decomposition import OrthogonalSparsePCA

from .. import data
from ..data.sets import PLANTED, planted
from ..harness import report
from ..harness.meters import peak_resident_bytes
from ..harness.options import Options
from ..harness.store import Results, Row, remembered
from ..harness.variance import Covariance, measures
from ..rivals.power import truncated_power

COMPONENTS = 10
SHARES = (0.5, 0.8, 0.9, 0.98)
# SparsePCA takes minutes on larger tables, so it gets a sample, and fewer iterations than its 1000.
CAPPED_ROWS, CAPPED_ITERATIONS = 2000, 25
_SEARCHES = 6


class Table(NamedTuple):
    name: str
    rows: np.ndarray
    shares: tuple[float, ...] | None  # its own, at which only the two quickest rivals are run


def _ours(z: np.ndarray, share: float, seed: int) -> np.ndarray:
    return OrthogonalSparsePCA(COMPONENTS, sparsity=share, random_state=seed).fit(z).components_


def _minibatch(z: np.ndarray, alpha: float, seed: int) -> np.ndarray:
    model = MiniBatchSparsePCA(COMPONENTS, alpha=alpha, batch_size=50, random_state=seed)
    return model.fit(z).components_


def _batch(z: np.ndarray, alpha: float, seed: int) -> np.ndarray:
    sample = np.random.default_rng(seed).permutation(len(z))[:CAPPED_ROWS]
    model = SparsePCA(
        COMPONENTS, alpha=alpha, max_iter=CAPPED_ITERATIONS, method="cd", random_state=seed
    )
    return model.fit(z[sample]).components_


def _xeofs(z: np.ndarray, alpha: float, seed: int) -> np.ndarray:
    model = xeofs.single.SparsePCA(COMPONENTS, alpha=alpha, random_state=seed, check_nans=False)
    table = xarray.DataArray(z, [("row", np.arange(len(z))), ("column", np.arange(z.shape[1]))])
    return model.fit(table, "row").components().transpose("mode", "column").to_numpy()


def _power(z: np.ndarray, share: float, seed: int) -> np.ndarray:
    return truncated_power(z, COMPONENTS, max(round((1 - share) * z.shape[1]), 1), seed)


Fit = Callable[[np.ndarray, float, int], np.ndarray]
RIVALS: dict[str, Fit] = {
    "MiniBatchSparsePCA": _minibatch,
    "SparsePCA (capped)": _batch,
    "xeofs": _xeofs,
}


POWER = "truncated power"


def _timed(fit: Fit, z: np.ndarray, covariance: Any, setting: float, seed: int) -> list[Row]:
    with threadpool_limits(torch.get_num_threads()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the rivals' remarks on constant pixels
        began = time.perf_counter()
        components = fit(z, setting, seed)
        seconds = time.perf_counter() - began
    return [{"seconds": seconds} | measures(covariance, components.T)]


def _logit(share: float) -> float:
    share = min(max(share, 1e-3), 1 - 1e-3)
    return math.log(share / (1 - share))


def _alphas(
    run: Callable[[float, int], list[Row]], first: float, shares: tuple[float, ...]
) -> list[float]:
    """For each share the rival's weight that comes nearest, by secants in log and logit."""
    seen = {first: _logit(run(first, 0)[0]["zeros"])}
    for goal in map(_logit, shares):
        for _ in range(_SEARCHES):
            if min(abs(found - goal) for found in seen.values()) < 0.25:
                break
            low = max((a for a in seen if seen[a] < goal), default=None)
            high = min((a for a in seen if seen[a] > goal), default=None)
            if low and high:
                alpha = low * (high / low) ** np.clip(
                    (goal - seen[low]) / (seen[high] - seen[low]), 0.2, 0.8
                )
            else:
                alpha = 4 * low if low else min(seen) / 4
            seen[float(alpha)] = _logit(run(alpha, 0)[0]["zeros"])
    return [min(seen, key=lambda a: abs(seen[a] - _logit(share))) for share in shares]


def _compare(table: Table, options: Options) -> list[pd.DataFrame]:
    """Each rival run is followed by one of ours with exactly as many zeros."""
    name, z, results, runs = table.name, table.rows, Results(options.out / "pca.csv"), []
    covariance, shares = Covariance(z), SHARES[1:2] if options.quick else table.shares or SHARES
    _ours(z[:100, :100], 0.5, 0)  # torch loads code lazily
    spread = float(z.std(0).max())
    firsts = (0.05 * spread * len(z) ** 0.5, 0.05 * spread * min(len(z), CAPPED_ROWS) ** 0.5, 1e-3)
    settings = {POWER: list(shares)}
    for (rival, fit), first in list(zip(RIVALS.items(), firsts))[: 1 if table.shares else None]:
        search = partial(_alphas, partial(_timed, fit, z, covariance), first, shares)
        key = f"{name} | {rival} | {shares}"
        settings[rival] = remembered(options.out / "pca-tuning.json", key, search)
    for rival, own in {} if options.tune_only else settings.items():
        run = partial(_timed, RIVALS.get(rival, _power), z, covariance)
        for (share, setting), seed in product(zip(shares, own), range(options.seeds)):
            case = {"data": name, "rival": rival, "share": share, "seed": seed}
            runs.append(results.get(case | {"method": rival}, partial(run, setting, seed)))
            zeros = min(runs[-1].zeros.iloc[0], 1 - 1 / z.shape[1])
            ours = partial(_timed, _ours, z, covariance, zeros, seed)
            runs.append(results.get(case | {"method": "ours"}, ours))
    return runs


def _stability(table: Table) -> list[Row]:
    """The share of the chosen columns that stay, with 20 non-zeros in each component or fewer."""

    def chosen(z: np.ndarray, seed: int = 0) -> np.ndarray:
        count = min(20, max(z.shape[1] // COMPONENTS, 1))
        model = OrthogonalSparsePCA(COMPONENTS, n_nonzero=count, random_state=seed)
        return model.fit(z).components_.any(0)

    first, order = chosen(table.rows), np.random.default_rng(0).permutation(len(table.rows))
    others = {
        "another seed": chosen(table.rows, 1),
        "float64": chosen(table.rows.astype(float)),
        "another order of rows": chosen(table.rows[order]),
    }
    return [{"data": table.name} | {k: f"{own[first].mean():.0%}" for k, own in others.items()}]


def _wide_table(rows: int, width: int) -> Row:
    z, began = planted(rows, width), time.perf_counter()
    components = OrthogonalSparsePCA(4, n_nonzero=20, random_state=0).fit(z).components_
    return {
        "wide table": f"{rows:,} x {width:,}",
        "seconds": f"{time.perf_counter() - began:.2g}",
        "chosen columns that are planted": f"{np.mean(components.nonzero()[1] < PLANTED):.0%}",
    }


def _tables(options: Options) -> Iterator[Table]:
    for dataset in data.chosen(["mnist", "coil20", "cancer", "cells"], options):
        if dataset is None or dataset.features.shape[1] <= COMPONENTS:
            raise data.DataError(f"pca needs a data set with more than {COMPONENTS} features")
        z, shares = dataset.features.cpu().numpy(), (0.9, 0.97) if dataset.name == "cells" else None
        yield Table(dataset.name, z[:200] if options.quick else z, shares)
    if not (options.dataset or options.quick):
        yield Table("planted 120 x 12,000", planted(120, 12_000), (0.998,))


def _sparse_table(rows: int, width: int) -> Row:
    """50 entries a row, one in each band of columns, where the first columns are the likeliest."""
    random, band = np.random.default_rng(0), width // 50
    columns = (band * random.random((rows, 50), np.float32) ** 3).astype(np.int32)
    columns += band * np.arange(50, dtype=np.int32)
    starts = 50 * np.arange(rows + 1, dtype=np.int32)
    z = scipy.sparse.csr_array(
        (random.random(columns.size, np.float32), columns.ravel(), starts), (rows, width)
    )
    began = time.perf_counter()
    peak = peak_resident_bytes(partial(_ours, z, 0.9, 0))
    return {
        "sparse table": f"{rows:,} x {width:,}",
        "seconds": f"{time.perf_counter() - began:.2g}",
        "MB beyond the data": f"{peak / 1e6:.0f}",
    }


def main(options: Options) -> None:
    if not (options.dataset or options.tune_only):
        rows, width = (1000, 500) if options.quick else (100_000, 20_000)
        _sparse_table(100, 100)  # torch loads code lazily
        report.show([_sparse_table(n, width) for n in (rows, 10 * rows)], options, "pca-sparse", 1)
        report.show([_wide_table(200, 2000 if options.quick else rows)], options, "pca-wide", 1)
    runs, stable = [], []
    for own in _tables(options):
        if options.wants(own.name):
            runs += _compare(own, options)
            stable += [] if options.tune_only else _stability(own)
    if not runs:
        return
    report.show(stable, options, "pca-stability", 1)
    columns = ["zeros", "adjusted", "subspace", "seconds"]
    means = (
        pd.concat(runs)
        .groupby(["data", "rival", "share", "method"], sort=False)[columns]
        .mean()
        .reset_index()
    )
    table = []
    for (name, rival, _), pair in means.groupby(["data", "rival", "share"], sort=False):
        theirs, ours = (row for _, row in pair.iterrows())
        row = {"data": name, "rival": rival, "zeros": f"{theirs.zeros:.1%}"}
        table.append(
            row | {f"{c}, ours / theirs": f"{ours[c]:.3g} / {theirs[c]:.3g}" for c in columns[1:]}
        )
    report.show(table, options, "pca")

    figure = Figure(figsize=(3.6 * means.data.nunique(), 5.4), layout="constrained")
    panels = figure.subplots(2, means.data.nunique(), squeeze=False, sharex=True)
    for column, (name, own) in zip(panels.T, means.groupby("data", sort=False)):
        for panel, measure in zip(column, ("adjusted", "subspace")):
            for method in ("ours", *RIVALS, POWER):
                line = own[own.method == method].sort_values("zeros")
                panel.plot(100 * line.zeros, line[measure], ".-", label=method)
            panel.set(title=name, ylabel=f"{measure} variance", xlabel="zeros, %")
    panels[0, 0].legend(fontsize=8)
    figure.savefig(options.out / "pca.png", dpi=90)
