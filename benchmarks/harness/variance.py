"""How much of the data some components explain."""

import numpy as np

from .store import Row


class Covariance:
    """Of a table's rows. That of a wide table is never formed."""

    def __init__(self, rows: np.ndarray) -> None:
        z = (rows - rows.mean(0, dtype=float)) / (len(rows) - 1) ** 0.5
        self._trace = float(np.square(z).sum())
        self._factors = [z.T @ z] if len(z) > z.shape[1] else [z.T, z]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.multi_dot([*self._factors, x])

    def trace(self) -> float:
        return self._trace


def measures(covariance: Covariance | np.ndarray, components: np.ndarray) -> Row:
    """Of components in columns, as shares of the total variance. Their lengths do not matter."""
    lengths = np.linalg.norm(components, axis=0)
    unit = components[:, lengths > 0].astype(float) / lengths[lengths > 0]
    left, values, _ = np.linalg.svd(unit, full_matrices=False)
    basis, rest, adjusted = left[:, values > 1e-5], unit.T @ (covariance @ unit), 0.0
    # Zou, Hastie and Tibshirani: a score counts only for what earlier scores do not explain.
    # Every method gets the same greedy order, largest first.
    for _ in range(len(rest)):
        best = rest.diagonal().argmax()
        if rest[best, best] > 1e-12 * covariance.trace():
            adjusted += rest[best, best]
            rest = rest - np.outer(rest[best], rest[best]) / rest[best, best]
    return {
        "zeros": float((components == 0).mean()),
        "adjusted": float(adjusted / covariance.trace()),
        "subspace": float((basis * (covariance @ basis)).sum() / covariance.trace()),
    }
