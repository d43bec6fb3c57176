"""A table of any kind, read some rows at a time, so that it is never copied whole."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.utils import check_array
from torch import Tensor

_CHUNK_ENTRIES = 2**18  # fits the cache
_SPARSE_CHUNK_ENTRIES = 2**22
_LEAST_ROWS = 64
_HARMLESS_MEAN = 3  # in deviations: so small a mean can be taken off after a product

Selection = slice | np.ndarray


def _is_dense_frame(table: Any) -> bool:
    """Whether it is pandas' or Polars', and gives any rows. scikit-learn converts all others."""
    library = type(table).__module__.partition(".")[0]
    if library not in ("pandas", "polars") or len(getattr(table, "shape", ())) != 2:
        return False
    return library == "polars" or not hasattr(table, "sparse")


class Rows:
    def __init__(self, table: Any, estimator: Any, least: int, device: torch.device) -> None:
        self._checks = {"estimator": estimator, "input_name": "X", "accept_sparse": "csr"}
        self.is_frame = _is_dense_frame(table)
        if not self.is_frame or len(table) < least:
            # Values are checked as they are read.
            table = check_array(
                table, ensure_all_finite=False, ensure_min_samples=least, **self._checks
            )
            self.is_frame = False
        self.table, self.device = table, device
        self.count, self.width = table.shape
        self.is_sparse = scipy.sparse.issparse(table)
        first = (
            check_array(table[:1], ensure_all_finite=False, **self._checks)
            if self.is_frame
            else table
        )
        self.dtype = np.float32 if first.dtype == np.float32 else np.float64
        self.mean = np.zeros(self.width)
        self._near_origin = False  # known once `moments` has run

    def chunks(self, least: int = _LEAST_ROWS) -> Iterator[slice]:
        entries = self.table.nnz / self.count + 16 if self.is_sparse else self.width
        most = _SPARSE_CHUNK_ENTRIES if self.is_sparse or self.is_frame else _CHUNK_ENTRIES
        size = max(int(most / entries), least)
        return (slice(start, start + size) for start in range(0, self.count, size))

    def read(self, rows: Selection) -> Any:
        if self.is_frame:
            part = getattr(self.table, "iloc", self.table)[rows]
            return check_array(part, dtype=self.dtype, **self._checks)
        part = self.table[rows]
        # A sparse product is centred afterwards, which needs the precision.
        return (
            part.astype(np.float64, copy=False) if self.is_sparse else np.asarray(part, self.dtype)
        )

    def moments(self) -> tuple[np.ndarray, float]:
        """The mean, and the sum of squares about it. Raises on NaN or infinity."""
        shift = np.zeros(self.width, self.dtype)
        if not self.is_sparse:
            with np.errstate(all="ignore"):
                first = self.read(slice(256)).astype(np.float64)
                mean, spread = first.mean(0), first.var(0).sum()
                self._near_origin = bool(mean @ mean < _HARMLESS_MEAN**2 * spread)
                if not self._near_origin:  # large sums would cancel
                    shift = mean.astype(self.dtype)
        sums, squares = np.zeros(self.width), 0.0
        for rows in self.chunks():
            part = self.read(rows)
            if self.is_sparse:
                check_array(part, **self._checks)
                part = part if part.has_canonical_format else part.tocoo().tocsr()
                sums += np.asarray(part.sum(0)).ravel()
                squares += float(part.data @ part.data)
                continue
            with np.errstate(all="ignore"):
                part = torch.from_numpy(part if self._is_usable(part) else part - shift)
            square = float(part.flatten().dot(part.flatten()))
            if not 1e-25 < square < 1e35:  # a bad value, or beyond single precision
                check_array(self.read(rows), **self._checks)
                part = part.double()
                square = float(part.square().sum())
            sums += part.sum(0).numpy()
            squares += square
        return shift + sums / self.count, max(squares - float(sums @ sums) / self.count, 0.0)

    def centred(self, rows: Selection) -> Tensor:
        part = self.read(rows)
        part = part.toarray() if self.is_sparse else part
        return torch.from_numpy(part - self.mean.astype(part.dtype)).to(self.device)

    def scores(self, rows: Selection, x: Tensor) -> Tensor:
        """Z x, for the centred rows Z."""
        if not self.is_sparse:
            z, rest = self._roughly_centred(rows)
            return (x.T @ z.T).T - rest @ x  # a wide result is the faster one
        wide = x.cpu().double().numpy()
        return torch.from_numpy(self.read(rows) @ wide - self.mean @ wide).to(x)

    def scatter_times(self, rows: Selection, x: Tensor, scale: float) -> Tensor:
        """scale^2 Z'Z x, with the scale applied early so that nothing overflows."""
        if not self.is_sparse:
            (z, rest), x = self._roughly_centred(rows), x * scale
            scores = (x.T @ z.T).T.sub_(rest @ x).mul_(scale)
            return (scores.T @ z).addr_(scores.sum(0), rest, alpha=-1).T
        part, wide = self.read(rows), x.cpu().double().numpy() * scale**2
        scores = part @ wide - self.mean @ wide
        return torch.from_numpy(part.T @ scores - np.outer(self.mean, scores.sum(0))).to(x)

    def _is_usable(self, part: np.ndarray) -> bool:
        """Whether torch can work on these rows where they are."""
        # A single row counts as contiguous whatever its stride, and torch takes no negative one.
        in_order = part.flags.c_contiguous and min(part.strides) > 0
        return self._near_origin and part.flags.writeable and in_order

    def _roughly_centred(self, rows: Selection) -> tuple[Tensor, Tensor]:
        """The rows, and the mean that is still to be taken off them."""
        part, mean = self.read(rows), self.mean.astype(self.dtype)
        if not self._is_usable(part):
            part, mean = part - mean, np.zeros_like(mean)
        return torch.from_numpy(part).to(self.device), torch.from_numpy(mean).to(self.device)
