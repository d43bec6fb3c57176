"""Sparse PCA as a scikit-learn estimator. It needs `pip install "marsadmm-torch[sklearn]"`."""

import warnings
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state
    from sklearn.utils._param_validation import Interval
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'marsadmm_torch.decomposition needs scikit-learn: pip install "marsadmm-torch[sklearn]"'
    ) from error

from ._pca.covariance import (
    START_ROUNDS,
    Covariance,
    Exact,
    Streamed,
    covariance_of,
    leading,
    principal,
)
from ._pca.rows import Rows
from ._pca.solve import RAMP, SharedZeros, Solution, Zeros, ordered, signed, solve
from ._pca.starts import starts
from ._penalties import L1
from ._runtime.precision import exact_maths

__all__ = ["OrthogonalSparsePCA"]


class OrthogonalSparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Orthonormal components with exact zeros, that explain as much variance as they can.

    Give one of `sparsity`, `n_nonzero` and `alpha`. With none, half of the entries are zero.

    Args:
        n_components: By default 10, or the number of features if that is less.
        sparsity: The share of zeros in `components_`.
        n_nonzero: The number of non-zeros in each component.
        alpha: An L1 weight, in units of the first principal component's variance.
        tol: It stops when 20 steps add less than this share to the explained variance.
        max_iter: The most steps.
        random_state: Seeds the sampling of rows from a large table.
        device: Where torch does the work. By default the CPU.
        verbose: Show a progress bar.

    Attributes:
        components_: Orthonormal rows, ordered by variance, each with its largest entry positive.
        explained_variance_: What each component's score adds to the earlier ones'.
        explained_variance_ratio_: The same as shares of the total variance.
        mean_, n_components_, n_iter_, n_samples_seen_, n_features_in_, feature_names_in_

    Example:
        >>> X = torch.randn(100, 8).numpy()
        >>> components = OrthogonalSparsePCA(2, sparsity=0.5).fit(X).components_
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "n_components": [Interval(Integral, 1, None, closed="left"), None],
        "sparsity": [Interval(Real, 0, 1, closed="left"), None],
        "n_nonzero": [Interval(Integral, 1, None, closed="left"), None],
        "alpha": [Interval(Real, 0, None, closed="left"), None],
        "tol": [Interval(Real, 0, None, closed="left")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "random_state": ["random_state", np.random.Generator],
        "device": [str, torch.device, None],
        "verbose": ["verbose"],
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        sparsity: float | None = None,
        n_nonzero: int | None = None,
        alpha: float | None = None,
        tol: float = 3e-3,
        max_iter: int = 5000,
        random_state: Any = None,
        device: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.sparsity = sparsity
        self.n_nonzero = n_nonzero
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of an array, frame, memory map or sparse matrix.

        Args:
            X: Samples in rows.
            y: Ignored.

        Example:
            >>> pca = OrthogonalSparsePCA(2).fit(X)
        """
        self._validate_params()
        data, random = Rows(X, self, 2, self._device()), self._random()
        count = self._count(data.width)
        with exact_maths():
            data.mean, squares = data.moments()
            dense = self._penalty(data.width, count, 1.0) is None
            basis = self._noise(data, min(2 * count + 10, data.width))
            covariance = covariance_of(data, squares, count, dense, basis, random)
            self._solve(covariance, basis, count, data.mean, squares, data.count)
        validate_data(self, X, skip_check_array=True)  # last, so that a failed fit changes nothing
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows to a low-rank summary of all rows so far, and fit the components to that.

        Args:
            X: More samples, in rows.
            y: Ignored.

        Example:
            >>> pca.partial_fit(X)
        """
        self._validate_params()
        first = not hasattr(self, "components_")
        data, random = Rows(X, self, 2 if first else 1, self._device()), self._random()
        if not first:
            validate_data(self, X, skip_check_array=True, reset=False)
            data.dtype = self.components_.dtype.type
        count, seen = self._count(data.width), 0 if first else self.n_samples_seen_
        with exact_maths():
            data.mean, squares = data.moments()
            shift = np.zeros(data.width) if first else data.mean - self.mean_
            total, weight = seen + data.count, seen * data.count / (seen + data.count)
            squares += 0.0 if first else self._squares + weight * float(shift @ shift)
            basis = self._noise(data, min(5 * count + 100, data.width))
            # Z'Z is that of the new rows, plus the summary's, plus a term for the means' distance.
            old = np.column_stack([shift * weight**0.5, *([] if first else [self._summary])])
            factor, new = (
                torch.from_numpy(old / (squares or 1.0) ** 0.5).to(basis),
                Streamed(data, squares, random),
            )
            values, vectors, _ = leading(
                lambda x: new.times(x) + factor @ (factor.T @ x), basis, START_ROUNDS
            )
            summary = vectors * values.sqrt()
            mean = data.mean - shift * (seen / total)
            self._solve(
                Exact(lambda x: summary @ (summary.T @ x)), basis, count, mean, squares, total
            )
        if first:
            validate_data(self, X, skip_check_array=True)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores: centred rows times the components.

        Args:
            X: Samples in rows.

        Example:
            >>> scores = pca.transform(X)
        """
        data, x = self._fitted_rows(X)
        scores = np.empty((data.count, x.shape[1]), data.dtype)
        with exact_maths():
            for rows in data.chunks():
                scores[rows] = data.scores(rows, x).cpu().numpy()
                if not np.isfinite(scores[rows]).all() or data.is_sparse:
                    check_array(data.read(rows), accept_sparse=True, estimator=self, input_name="X")
        return scores

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The points of the components' span that have these scores.

        Args:
            X: Scores in rows.

        Example:
            >>> approximation = pca.inverse_transform(pca.transform(X))
        """
        check_is_fitted(self)
        scores = check_array(X, dtype=[np.float64, np.float32])
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {scores.shape[1]} columns, but there are {self.n_components_} components"
            )
        return (scores @ self.components_ + self.mean_).astype(scores.dtype, copy=False)

    def score(self, X: Any, y: Any = None) -> float:
        """The share of X's variance about `mean_` that the components explain, adjusted.

        Args:
            X: Samples in rows.
            y: Ignored.

        Example:
            >>> share = pca.score(X)
        """
        data, x = self._fitted_rows(X)
        mean, squares = data.moments()
        squares += data.count * float(np.square(mean - self.mean_).sum())
        with exact_maths():
            return sum(ordered(Streamed(data, squares, np.random.default_rng(0)).gram(x))[1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _solve(
        self,
        covariance: Covariance,
        noise: Tensor,
        count: int,
        mean: np.ndarray,
        squares: float,
        rows: int,
    ) -> None:
        values, vectors = principal(covariance, noise)
        penalty = partial(self._penalty, len(noise), count, float(values[0]))
        if penalty() is None:  # plain PCA
            values, vectors, settled = leading(covariance.times, vectors, self.max_iter, count)
            solution = Solution(vectors[:, :count], 1, settled)
        else:
            settings = self.tol, self.max_iter, self.verbose
            solutions = [
                solve(covariance, start, penalty(), *settings)
                for start in starts(covariance, vectors[:, :count], penalty())
            ]
            # Rounding must not choose between equals, so a later one has to be clearly better.
            most = max(found.objective for found in solutions)
            solution = next(s for s in solutions if not s.objective < most - 1e-4 * abs(most))
        if not solution.converged:
            message = f"OrthogonalSparsePCA did not converge in max_iter={self.max_iter} steps"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        order, shares = ordered(covariance.gram(solution.x))
        components = signed(solution.x).T.cpu().numpy()[order]
        self.components_ = components + 0  # adding 0 turns -0 into 0
        self.explained_variance_ratio_ = np.array(shares, components.dtype)
        self.explained_variance_ = (np.array(shares) * squares / (rows - 1)).astype(
            components.dtype
        )
        self.mean_, self.n_components_, self.n_samples_seen_ = mean, count, rows
        self.n_iter_, self._squares = solution.steps, squares
        self._summary = (vectors * values.sqrt()).cpu().double().numpy() * squares**0.5

    def _count(self, width: int) -> int:
        count = self.n_components or min(10, width)
        if count > width:
            raise ValueError(f"n_components={count} must be at most n_features={width}")
        self._penalty(width, count, 1.0)
        return count

    def _penalty(self, width: int, count: int, unit: float) -> Any:
        """None if nothing has to be zero."""
        if sum(value is not None for value in (self.sparsity, self.n_nonzero, self.alpha)) > 1:
            raise ValueError("give only one of sparsity, n_nonzero and alpha")
        if self.alpha is not None:
            return L1(self.alpha * unit) if self.alpha else None
        if self.n_nonzero is not None:
            if self.n_nonzero > width:
                raise ValueError(f"n_nonzero={self.n_nonzero} must be at most n_features={width}")
            return Zeros(keep=self.n_nonzero, dim=0, ramp=RAMP) if self.n_nonzero < width else None
        zeros = (
            width * count // 2 if self.sparsity is None else round(self.sparsity * width * count)
        )
        if width * count - zeros < count:
            raise ValueError(
                f"sparsity={self.sparsity} leaves some component with no feature: with "
                f"n_features={width} it can be at most {1 - 1 / width:.6g}"
            )
        return SharedZeros(keep=width * count - zeros, ramp=RAMP) if zeros else None

    def _fitted_rows(self, X: Any) -> tuple[Rows, Tensor]:
        check_is_fitted(self)
        data = Rows(X, self, 1, self._device())
        validate_data(self, X, skip_check_array=True, reset=False)
        data.mean = self.mean_
        return data, torch.from_numpy(self.components_.T.astype(data.dtype)).to(data.device)

    def _device(self) -> torch.device:
        return torch.device(self.device or "cpu")

    def _random(self) -> np.random.Generator:
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31)
        return np.random.default_rng(seed)

    @staticmethod
    def _noise(data: Rows, columns: int) -> Tensor:
        """Where subspace iteration starts. It is the same for every seed and dtype."""
        noise = np.random.default_rng(0).standard_normal((data.width, columns), np.float32)
        return torch.from_numpy(noise.astype(data.dtype, copy=False)).to(data.device)
