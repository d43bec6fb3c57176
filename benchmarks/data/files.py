"""Readers of data files. Each gives a matrix with one sample a row, and labels if there are any."""

import bz2
import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from PIL import Image
from sklearn.datasets import load_svmlight_file

from . import tables

Table = tuple[np.ndarray, np.ndarray | None]

_COPIES = 4  # the experiments hold a few copies of the matrix


class DataError(Exception):
    """Data that cannot be used. The message is meant for the user."""


class MissingDataError(DataError):
    pass


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (
        *(OSError, EOFError, ValueError, TypeError, IndexError, OverflowError, RuntimeError),
        *(zlib.error, csv.Error, scipy.io.matlab.MatReadError),
    ) as error:
        raise DataError(f"{path} is truncated, damaged or not {kind}: {error}") from error


def read(path: Path) -> Table:
    if not path.exists():
        raise MissingDataError(f"{path} was not found")
    if path.is_dir():
        return _read_images(path)
    suffixes = [suffix.lower() for suffix in path.suffixes]
    reader = _read_npy if ".npy" in suffixes else _read_mat if ".mat" in suffixes else _read_text
    features, labels = reader(path)
    if labels is not None and len(labels) != features.shape[0]:
        raise DataError(f"{path} has {features.shape[0]} rows but {len(labels)} labels")
    return _dense(features, path), labels


def _contents(path: Path) -> bytes:
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        return gzip.decompress(raw)
    return bz2.decompress(raw) if raw.startswith(b"BZh") else raw


def text_of(path: Path) -> str:
    with reading(path, "a text file"):
        raw = _contents(path)
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        # Only titles and headers can hold what another code page spells differently.
        return raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").rstrip("\x1a")


def _read_text(path: Path) -> tuple[Any, np.ndarray | None]:
    text = text_of(path)
    if not (
        {".csv", ".tsv"} & {s.lower() for s in path.suffixes} or tables.looks_like_a_table(text)
    ):
        return _read_libsvm(path, text)
    with reading(path, "a CSV or TSV file"):
        try:
            return tables.parse(text)
        except tables.TableError as error:
            raise DataError(f"{path} {error}") from None


def _read_libsvm(path: Path, text: str) -> tuple[Any, np.ndarray]:
    with reading(path, "a LIBSVM file (lines of `label index:value ...`)"):
        lines = [" ".join(line.split()) for line in text.splitlines()]
        features, labels = load_svmlight_file(io.BytesIO("\n".join(lines).encode()))
    if not features.nnz:
        raise DataError(f"{path} is empty: it has no `index:value` entries")
    return features, labels


def _read_npy(path: Path) -> tuple[Any, None]:
    with reading(path, "a .npy file of numbers"):
        if path.suffix.lower() == ".npy":
            return np.load(path, mmap_mode="r"), None  # mapped, so that its size is checked first
        return np.load(io.BytesIO(_contents(path))), None


def _read_mat(path: Path) -> tuple[Any, np.ndarray | None]:
    with reading(path, "a .mat file of version 7 or older"):
        variables = scipy.io.loadmat(io.BytesIO(_contents(path)))
    for features, labels in (("fea", "gnd"), ("X", "Y"), ("X", "y")):
        if features in variables and labels in variables:
            return variables[features], np.ravel(variables[labels])
    names = [name for name in variables if not name.startswith("__")]
    for name in ("fea", "X", *(names if len(names) == 1 else ())):
        if name in variables:
            return variables[name], None
    raise DataError(f"{path} has no variable `fea` or `X`, only {names}")


def _read_images(folder: Path) -> Table:
    """COIL's obj<N>__<angle>.png, in grey at 32 x 32, scaled to [0, 1]."""
    found = sorted(
        (int(match[1]), int(match[2]), path)
        for path in folder.rglob("*")
        if (match := re.fullmatch(r"obj(\d+)__(\d+)\.png", path.name, re.IGNORECASE))
    )
    if not found:
        raise DataError(f"{folder} has no images named obj<N>__<angle>.png")
    rows = []
    for _, _, path in found:
        with reading(path, "an image"), Image.open(path) as image:
            rows.append(np.asarray(image.convert("L").resize((32, 32)), np.float32).ravel() / 255)
    return np.stack(rows), np.array([number for number, _, _ in found])


def _dense(features: Any, path: Path) -> np.ndarray:
    if features.ndim < 2 or min(features.shape) < 1 or features.dtype.kind not in "biuf":
        raise DataError(
            f"{path} must hold a real matrix with one sample a row, not {features.dtype} of shape "
            f"{features.shape}"
        )
    size = 4 * int(np.prod(features.shape, dtype=object))
    if _COPIES * size > _memory():
        raise DataError(
            f"{path} is too large to hold in memory: {features.shape} takes {size / 2**30:,.1f} "
            "GiB as a dense matrix"
        )
    dense = features.toarray() if scipy.sparse.issparse(features) else features
    dense = np.array(dense, dtype=np.float32, order="C").reshape(len(dense), -1)
    finite = np.isfinite(dense).all(1)
    if not finite.all():
        raise DataError(f"{path} has NaN or infinite values, first in row {finite.argmin() + 1}")
    return dense


def _memory() -> int:
    if not hasattr(os, "sysconf"):  # Windows
        return 2**34
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
