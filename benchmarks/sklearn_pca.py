"""Our components beside scikit-learn's MiniBatchSparsePCA, at equal sparsity."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.decomposition import MiniBatchSparsePCA
from threadpoolctl import threadpool_limits
from torch import get_num_threads

from .data import Dataset
from .methods import UNTUNED
from .problems import Problem
from .report import spread
from .runner import Sweep, run
from .store import Results, Row, remembered

_BISECTIONS = 8


def measures(z: np.ndarray, components: np.ndarray) -> Row:
    """Of components in columns, each of unit length or zero, on centred data z."""
    left, values, _ = np.linalg.svd(components, full_matrices=False)
    total = np.square(z).sum(dtype=np.float64)
    # Zou, Hastie and Tibshirani: a score counts only for what earlier scores do not explain.
    adjusted = np.square(np.diagonal(np.linalg.qr(z @ components, mode="r"))).sum()
    gram = components.T @ components
    return {
        "zeros": float((components == 0).mean()),
        "subspace variance": float(np.square(z @ left[:, values > 1e-5]).sum() / total),
        "adjusted variance": float(adjusted / total),
        "orthogonality error": float(np.linalg.norm(gram - np.eye(len(gram)))),
    }


def _fit(z: np.ndarray, p: int, alpha: float, seed: int) -> list[Row]:
    model = MiniBatchSparsePCA(p, alpha=alpha, batch_size=50, random_state=seed)
    with threadpool_limits(get_num_threads()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its solver's remarks on constant pixels
        began = time.perf_counter()
        model.fit(z)
        seconds = time.perf_counter() - began
    return [{"alpha": alpha, "seconds": seconds} | measures(z, model.components_.T)]


def _matching_alpha(z: np.ndarray, p: int, zeros: float, bisections: int) -> float:
    # No code survives an alpha above the largest norm of a feature.
    high = float(np.linalg.norm(z, axis=0).max())
    low, errors = high / 100, {}
    for _ in range(bisections):
        alpha = (low * high) ** 0.5
        found = _fit(z, p, alpha, 0)[0]["zeros"]
        errors[alpha] = abs(found - zeros)
        if errors[alpha] < 0.02 * (1 - zeros):
            break
        low, high = (alpha, high) if found < zeros else (low, alpha)
    return min(errors, key=errors.__getitem__)


def compare(sweep: Sweep, data: Dataset, problem: Problem, budget: int) -> list[Row]:
    """Nothing where our solution is trivial."""
    options, method = sweep.options, UNTUNED[0]
    z = (data.features - data.features.mean(0)).cpu().numpy()
    z = z[:2000] if options.quick else z
    p = problem.start(0)[0].shape[1]

    def ours(seed: int) -> list[Row]:
        rows, params = run(problem, method, {}, seed, budget, 1)
        return [{"seconds": rows[-1]["seconds"]} | measures(z, params[0].detach().cpu().numpy())]

    def choose_alpha() -> float | None:
        zeros = ours(0)[0]["zeros"]
        trivial = round((1 - zeros) * z.shape[1], 3) <= 1
        return None if trivial else _matching_alpha(z, p, zeros, _BISECTIONS)

    key = f"{problem.name} | scikit-learn on {len(z)} | {budget}"
    alpha = remembered(sweep.tuning, key, choose_alpha)
    if alpha is None or options.tune_only:
        return []
    results, table = Results(options.out / "spca-sklearn.csv"), []
    for name, fit in ((method.name, ours), ("MiniBatchSparsePCA", partial(_fit, z, p, alpha))):
        runs = pd.concat(
            results.get(sweep.key(problem, name, seed, budget), partial(fit, seed))
            for seed in range(options.seeds)
        )
        columns = ("seconds", "zeros", "subspace variance", "adjusted variance")
        table.append(
            {"problem": problem.name, "method": name}
            | {column: spread(runs[column], 3) for column in columns}
            | {"orthogonality error": f"{runs['orthogonality error'].mean():.1e}"}
        )
    return table
