"""OrthogonalSparsePCA against scikit-learn's two estimators and xeofs, at equal zeros."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial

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
from ..harness import report
from ..harness.meters import peak_resident_bytes
from ..harness.options import Options
from ..harness.store import Results, Row, remembered
from ..harness.variance import measures

COMPONENTS = 10
SHARES = (0.5, 0.8, 0.9, 0.98)
# SparsePCA takes minutes on larger tables, so it gets a sample, and fewer iterations than its 1000.
CAPPED_ROWS, CAPPED_ITERATIONS = 2000, 25
_SEARCHES = 6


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


Fit = Callable[[np.ndarray, float, int], np.ndarray]
RIVALS: dict[str, Fit] = {
    "MiniBatchSparsePCA": _minibatch,
    "SparsePCA (capped)": _batch,
    "xeofs": _xeofs,
}


def _timed(fit: Fit, z: np.ndarray, covariance: np.ndarray, setting: float, seed: int) -> list[Row]:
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


def _compare(name: str, z: np.ndarray, options: Options) -> list[pd.DataFrame]:
    """Each rival run is followed by one of ours with exactly as many zeros."""
    results, covariance = Results(options.out / "pca.csv"), np.cov(z.T)
    _ours(z[:100], 0.5, 0)  # torch loads code lazily
    shares, runs = SHARES[1:2] if options.quick else SHARES, []
    spread = float(covariance.diagonal().max()) ** 0.5
    firsts = (0.05 * spread * len(z) ** 0.5, 0.05 * spread * min(len(z), CAPPED_ROWS) ** 0.5, 1e-3)
    for (rival, fit), first in zip(RIVALS.items(), firsts):
        run = partial(_timed, fit, z, covariance)
        search = partial(_alphas, run, first, shares)
        alphas = remembered(options.out / "pca-tuning.json", f"{name} | {rival} | {shares}", search)
        for share, alpha in zip(shares, [] if options.tune_only else alphas):
            for seed in range(options.seeds):
                key = {"data": name, "rival": rival, "share": share, "seed": seed}
                runs.append(results.get(key | {"method": rival}, partial(run, alpha, seed)))
                zeros = min(runs[-1].zeros.iloc[0], 1 - 1 / z.shape[1])
                runs.append(
                    results.get(
                        key | {"method": "ours"}, partial(_timed, _ours, z, covariance, zeros, seed)
                    )
                )
    return runs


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
    runs = []
    for dataset in data.chosen(["mnist", "coil20", "cancer"], options):
        if dataset is None or dataset.features.shape[1] <= COMPONENTS:
            raise data.DataError(f"pca needs a data set with more than {COMPONENTS} features")
        z = dataset.features.cpu().numpy()
        runs += _compare(dataset.name, z[:200] if options.quick else z, options)
    if not runs:
        return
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
            for method in ("ours", *RIVALS):
                line = own[own.method == method].sort_values("zeros")
                panel.plot(100 * line.zeros, line[measure], ".-", label=method)
            panel.set(title=name, ylabel=f"{measure} variance", xlabel="zeros, %")
    panels[0, 0].legend(fontsize=8)
    figure.savefig(options.out / "pca.png", dpi=90)
