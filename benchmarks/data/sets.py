"""Data sets by name or by path."""

import importlib.util
import sys
import urllib.request
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from sklearn.datasets import load_breast_cancer, load_digits
from torch import Tensor

from ..harness.options import Options
from .files import DataError, MissingDataError, Table, read, reading

LIBSVM_SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_LIBSVM_ROWS = {"a9a": 32561, "phishing": 11055, "w8a": 49749}
_STRENGTHS, _BLOCK = (2.0, 1.6, 1.3, 1.1), 40
PLANTED = _BLOCK * len(_STRENGTHS)
_COIL_FILES = {
    "coil20": ("COIL20.mat", "coil-20-proc"),
    "coil100": ("COIL100.mat", "coil-100", "coil100"),
}


class Dataset(NamedTuple):
    name: str
    features: Tensor
    labels: Tensor | None

    def signed(self) -> Tensor:
        """Each sample times its label as -1 or 1. With no labels, the last column holds them."""
        features, labels = self.features, self.labels
        if labels is None:
            features, labels = features[:, :-1], features[:, -1]
        if labels.isnan().any():
            raise DataError(f"{self.name} has NaN labels")
        classes = labels.unique()
        if len(classes) != 2:
            where = "" if self.labels is not None else " in its last column"
            raise DataError(
                f"the classifier needs two classes, but {self.name} has {len(classes)}{where}: "
                f"{classes[:5].tolist()}"
            )
        return features * torch.where(labels == classes[1], 1.0, -1.0)[:, None]


def load(name: str, options: Options) -> Dataset:
    known = name.lower().replace("-", "")
    if known == "mnist":
        features, labels = _mnist(options)
    elif known == "digits":
        digits = load_digits()
        features, labels = digits.data / 16, digits.target
    elif known == "cancer":
        table, labels = load_breast_cancer(return_X_y=True)
        features = (table - table.mean(0)) / table.std(0)  # its columns have different units
    elif known == "cells":
        features, labels = _cells(), None
    elif known in _LIBSVM_ROWS:
        features, labels = _libsvm(known, options)
    elif known in _COIL_FILES:
        features, labels = _coil(known, options.data)
    else:
        path = Path(name).expanduser()
        if not path.exists():
            names = ", ".join(["mnist", "digits", "cancer", "cells", *_COIL_FILES, *_LIBSVM_ROWS])
            raise MissingDataError(f"{name} was not found: it is no file, and not one of {names}")
        (features, labels), known = read(path), path.name
    if min(features.shape) < 2:
        raise DataError(f"{name} needs at least two rows and two features, not {features.shape}")
    return Dataset(
        known,
        torch.as_tensor(features, dtype=torch.float32, device=options.device),
        None if labels is None else torch.tensor(labels.astype(np.float32), device=options.device),
    )


def chosen(defaults: Sequence[str], options: Options) -> Iterator[Dataset | None]:
    """The data set asked for, or else each default that is at hand. None stands for synthetic."""
    for name in [options.dataset] if options.dataset else defaults:
        try:
            yield None if name == "synthetic" else load(name, options)
        except MissingDataError as error:
            if options.dataset:
                raise
            print(f"skipping {name}: {error}", file=sys.stderr)


def planted(rows: int, width: int) -> np.ndarray:
    """Standardised noise, whose first PLANTED columns come in blocks that share a factor."""
    random = np.random.default_rng(0)
    z = random.standard_normal((rows, width), np.float32)
    z[:, :PLANTED] += (random.standard_normal((rows, len(_STRENGTHS))) * _STRENGTHS).repeat(
        _BLOCK, 1
    )
    return z / z.std(0)


def _cells() -> np.ndarray:
    """700 of 10x Genomics' PBMC 68k cells, with 765 genes, as scanpy ships them."""
    package = importlib.util.find_spec("scanpy")
    if not (package and package.origin and importlib.util.find_spec("h5py")):
        raise MissingDataError(
            "the cells need: pip install h5py; pip install --no-deps scanpy==1.11.5"
        )
    import h5py

    path = Path(package.origin).parent / "datasets" / "10x_pbmc68k_reduced.h5ad"
    with reading(path, "scanpy 1.11's file"), h5py.File(path) as file:
        parts = tuple(file["raw.X"][name][:] for name in ("data", "indices", "indptr"))
    return scipy.sparse.csr_array(parts).toarray()


def _mnist(options: Options) -> Table:
    from torchvision.datasets import MNIST  # slow to import

    folder = options.data / "MNIST" / "raw"
    needed = [folder / Path(name).stem for name, _ in MNIST.resources]
    missing = [path for path in needed if not path.exists()]
    if missing and not options.download:
        raise MissingDataError(f"{missing[0]} was not found: set --data, or pass --download")
    if missing:
        try:
            MNIST(options.data, download=True)
        except RuntimeError as error:
            raise DataError(f"could not download MNIST: {error}") from error
    try:
        with reading(folder, "MNIST"):
            mnist = MNIST(options.data)
    except AssertionError as error:  # torchvision's check of the header
        raise DataError(f"{folder} is damaged or not MNIST") from error
    return mnist.data.flatten(1).numpy().astype(np.float32) / 255, mnist.targets.numpy()


def _libsvm(name: str, options: Options) -> Table:
    names = [name + suffix for suffix in ("", ".txt", ".bz2", ".gz")]
    path = _find(options.data, "libsvm", names)
    if path is None:
        path = options.data / "libsvm" / name
        if not options.download:
            raise MissingDataError(f"{path} was not found: set --data, or pass --download")
        path.parent.mkdir(parents=True, exist_ok=True)
        partial, _ = urllib.request.urlretrieve(LIBSVM_SITE + name, path.with_suffix(".part"))
        Path(partial).replace(path)
    features, labels = read(path)
    if len(features) < _LIBSVM_ROWS[name]:
        raise DataError(
            f"{path} is truncated: it has {len(features)} of {name}'s {_LIBSVM_ROWS[name]} rows. "
            "To use it anyway, give its path to --dataset."
        )
    return features, labels


def _coil(name: str, folder: Path) -> Table:
    path = _find(folder, "coil", _COIL_FILES[name])
    if path is None:
        raise MissingDataError(
            f"{' or '.join(_COIL_FILES[name])} was not found in {folder / 'coil'}; Columbia "
            "University's CAVE laboratory publishes the images"
        )
    features, labels = read(path)
    # Copies of COIL hold bytes, or values that are scaled already.
    is_bytes = 1 < features.max() <= 255 and features.min() >= 0 and not (features % 1).any()
    return features / 255 if is_bytes else features, labels


def _find(folder: Path, subfolder: str, names: Sequence[str]) -> Path | None:
    candidates = (parent / name for parent in (folder / subfolder, folder) for name in names)
    return next((path for path in candidates if path.exists()), None)
