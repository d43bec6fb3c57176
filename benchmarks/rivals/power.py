"""Yuan and Zhang's truncated power method, with Mackey's Schur-complement deflation."""

import numpy as np
from sklearn.utils.extmath import randomized_svd

_STAGES, _ROUNDS = (8, 4, 2, 1), 60


def truncated_power(z: np.ndarray, components: int, nonzeros: int, seed: int) -> np.ndarray:
    """Rows of unit length, which need not be orthogonal. Each starts from a dense component."""
    rest, found = z - z.mean(0), []
    if len(rest) > rest.shape[1]:  # a square root of the scatter matrix does as well as the rows
        values, vectors = np.linalg.eigh(rest.T @ rest)
        rest = (vectors * np.sqrt(values.clip(0))).T
    for _ in range(components):
        x = randomized_svd(rest, 1, n_oversamples=5, random_state=seed)[2][0]
        for stage in _STAGES:  # as its authors advise, ever fewer entries are kept
            x = _settled(rest, x, min(stage * nonzeros, len(x)))
        scores = rest @ x
        rest = rest - np.outer(scores, scores @ rest / (scores @ scores or 1))
        found.append(x)
    return np.stack(found)


def _settled(z: np.ndarray, x: np.ndarray, kept: int) -> np.ndarray:
    for _ in range(_ROUNDS):
        image = z @ x @ z
        image[np.argpartition(np.abs(image), -kept)[:-kept]] = 0
        x, before = image / (np.linalg.norm(image) or 1), x
        if np.linalg.norm(x - before) < 1e-3:
            break
    return x
