"""Other people's test problems, read from checkouts of their repositories. All are in float64."""

import contextlib
import importlib
import io
import math
import re
import sys
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
import torch
from torch import Tensor

from marsadmm_torch import Box

from ..data.files import DataError, reading
from .field import PLAIN, Instance

# Those that are not smooth, or whose functions take S2MPJ very long.
_LEFT_OUT = {67, *range(87, 93), 105}
_MOST_VARIABLES, _MOST_ROWS = 1000, 2000
_SMOOTH_CLASS = r'classification = "C-C[LQSO]\wR2-\w\w-(\d+)-(\d+)"'  # with variables and rows
_SMALL, _LONGEST_FILE = 10, 12_000  # a longer file has much data, which S2MPJ is slow to go through
_RECORDED = re.compile(r"^#\s*LO SOLTN\S*\s+([-+]?[\d.]+(?:[DdEe][-+]?\d+)?)", re.M)
_HAS_NO_ANSWER = re.compile(r"infeasible (?:problem|nonlinear)|problem is infeasible", re.I)
_NO_BOUND = 1e19
_FAMILIES = re.compile("theta|mcp|max|gpp|qpG")

Array = np.ndarray


class Program(NamedTuple):
    """min f(x) with x and c(x) in boxes, in NumPy, for the rivals and the judge."""

    objective: Callable[[Array], tuple[float, Array]]  # with its gradient
    rows: Callable[[Array], tuple[Array, Any]]  # with their Jacobian
    bounds: tuple[Array, Array]
    row_bounds: tuple[Array, Array]


class _FromNumPy(torch.autograd.Function):
    """A function that comes with its first derivative, and has no second."""

    @staticmethod
    def forward(context: Any, x: Tensor, function: Callable[[Array], tuple[Any, Any]]) -> Tensor:
        value, derivative = function(x.detach().numpy())
        context.derivative = torch.from_numpy(derivative)
        return torch.as_tensor(value, dtype=x.dtype)

    @staticmethod
    def backward(context: Any, seed: Tensor) -> tuple[Tensor, None]:
        return (seed @ context.derivative if seed.ndim else seed * context.derivative), None


def _boxes(program: Program, rows: Callable[[Tensor], Tensor]) -> list[tuple[Box, Any]]:
    pairs = ((program.bounds, None), (program.row_bounds, rows))
    return [(Box(*map(torch.tensor, own)), c) for own, c in pairs if np.isfinite(own).any()]


def hock_schittkowski(checkout: Path) -> Iterator[tuple[str, Callable[[], Instance]]]:
    """From github.com/GrattonToint/S2MPJ."""
    folder = checkout / "python_problems"
    for number in sorted(set(range(1, 120)) - _LEFT_OUT):
        if (path := folder / f"HS{number}.py").exists():
            yield path.stem, partial(_nonlinear_program, path)


def small_cutest(checkout: Path) -> Iterator[tuple[str, Callable[[], Instance]]]:
    """The other smooth problems there that have an objective, and a small and fixed size."""
    for path in sorted((checkout / "python_problems").glob("*.py")):
        found = re.search(_SMOOTH_CLASS, path.read_text(errors="replace"))
        is_small = found and max(map(int, found.groups())) <= _SMALL
        if is_small and not path.stem.startswith("HS") and path.stat().st_size <= _LONGEST_FILE:
            yield path.stem, partial(_nonlinear_program, path)


def _nonlinear_program(path: Path) -> Instance:
    sys.path += [own for own in map(str, path.resolve().parents[:2]) if own not in sys.path]
    problem = getattr(importlib.import_module(path.stem), path.stem)()
    has_rows, none = bool(getattr(problem, "m", 0)), np.zeros(0)

    def objective(x: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"), contextlib.redirect_stdout(io.StringIO()):
            value, gradient = problem.fgx(x.reshape(-1, 1).copy()) or (0.0, np.zeros_like(x))
        return float(value), gradient.ravel()

    def rows(x: Array) -> tuple[Array, Array]:
        if not has_rows:
            return none, np.zeros((0, len(x)))
        with np.errstate(all="ignore"):
            values, jacobian = problem.cJx(x.reshape(-1, 1).copy())
        return values.ravel(), jacobian.toarray()

    limits = (problem.clower.ravel(), problem.cupper.ravel()) if has_rows else (none, none)
    program = Program(objective, rows, (problem.xlower.ravel(), problem.xupper.ravel()), limits)
    text = path.read_text(errors="replace")
    recorded = [] if _HAS_NO_ANSWER.search(text) else _RECORDED.findall(text)
    return Instance(
        PLAIN,
        torch.tensor(problem.x0.ravel()),
        lambda x: _FromNumPy.apply(x, objective),
        _boxes(program, lambda x: _FromNumPy.apply(x, rows)),
        data={"program": program, "recorded": [float(re.sub("[Dd]", "e", v)) for v in recorded]},
    )


def maros_meszaros(checkout: Path) -> Iterator[tuple[str, Callable[[], Instance]]]:
    """From github.com/qpsolvers/maros_meszaros_qpbenchmark."""
    for path in sorted((checkout / "data").glob("*.mat")):
        with reading(path, "a quadratic program"):
            size = scipy.io.loadmat(path, variable_names=["n"])["n"].item()
        if size <= _MOST_VARIABLES:
            yield path.stem, partial(_quadratic_program, path)


def _quadratic_program(path: Path) -> Instance:
    """The last rows of A are the identity, and hold the bounds of x."""
    with reading(path, "a quadratic program"):
        found = scipy.io.loadmat(path)
        hessian, matrix = (found[key].astype(float).tocsr() for key in "PA")
        cost, constant, *limits = (found[key].astype(float).ravel() for key in "qrlu")
    lower, upper = (np.where(abs(v) < _NO_BOUND, v, np.copysign(np.inf, v)) for v in limits)
    m = len(lower) - len(cost)
    matrix = matrix[:m]
    program = Program(
        lambda x: (x @ (hessian @ x) / 2 + cost @ x + constant[0], hessian @ x + cost),
        lambda x: (matrix @ x, matrix),
        (lower[m:], upper[m:]),
        (lower[:m], upper[:m]),
    )
    p, q, a = map(torch.tensor, (hessian.toarray(), cost, matrix.toarray()))
    return Instance(
        PLAIN,
        torch.zeros_like(q),
        lambda x: x @ (p @ x / 2 + q) + constant[0],
        _boxes(program, a.matmul),
        data={"program": program, "hessian": hessian},
    )


def sdplib(checkout: Path) -> Iterator[tuple[str, Callable[[], Instance]]]:
    """From github.com/vsdp/SDPLIB. The published values are in its README."""
    if not (listing := checkout / "README.md").exists():
        return
    row = r"^\| *(\S+) *\| *\d+ *\| *(\d+) *\| *(\S+e\S+) *\|"
    for name, size, value in re.findall(row, listing.read_text(encoding="utf-8"), re.M):
        path = checkout / "data" / f"{name}.dat-s"
        if _FAMILIES.match(name) and int(size) <= _MOST_ROWS and path.exists():
            yield name, partial(_semidefinite_program, path, Decimal(value))


def _semidefinite_program(path: Path, published: Decimal) -> Instance:
    """max <F0, X> with <Fi, X> = ci, for X = YY'. Y is wide enough to hold some answer."""
    with reading(path, "a semidefinite program"):
        lines = [own for own in path.read_text().splitlines() if own.strip()[:1] not in '"*']
        m, blocks, n = (int(own.split()[0]) for own in lines[:3])
        targets = torch.tensor(np.array(re.findall(r"[^\s,{}()]+", lines[3]), dtype=float))
        entries = np.loadtxt(lines[4:], ndmin=2)
    if blocks != 1 or len(targets) != m:
        raise DataError(f"{path} must have one block, and a number for each of its {m} equations")
    k, i, j = (entries[:, column].astype(int) for column in (0, 2, 3))
    values = entries[:, 4] * np.where(i == j, 1, 2)  # the file has the upper triangles
    cost = _quadratic_form(i[k == 0] - 1, j[k == 0] - 1, values[k == 0], n)
    rows = _traces(k[k > 0] - 1, i[k > 0] - 1, j[k > 0] - 1, values[k > 0], n)
    start = torch.randn(n, min(n, math.ceil(math.sqrt(2 * m)) + 1), dtype=torch.float64)
    last_digit = 10.0 ** int(published.as_tuple().exponent)
    return Instance(
        PLAIN,
        start / math.sqrt(start.shape[1]),
        lambda y: -cost(y),
        [(Box(targets, targets), rows)],
        data={"published": -float(published), "last digit": last_digit, "targets": targets},
    )


def _quadratic_form(i: Array, j: Array, values: Array, n: int) -> Callable[[Tensor], Tensor]:
    """Y -> <F, YY'>, with its gradient from the same product."""
    half = scipy.sparse.csr_array((values / 2, (i, j)), shape=(n, n))
    matrix = half + half.T
    dense = torch.tensor(matrix.toarray()) if matrix.nnz > n * n / 5 else None

    def form(y: Array) -> tuple[float, Array]:
        product = matrix @ y if dense is None else (dense @ torch.from_numpy(y)).numpy()
        return float((y * product).sum()), 2 * product

    return lambda y: _FromNumPy.apply(y, form)


def _traces(k: Array, i: Array, j: Array, values: Array, n: int) -> Callable[[Tensor], Tensor]:
    """Y -> each <Fk, YY'>. The matrices with few entries are taken together, as one list."""
    long = np.flatnonzero(np.bincount(k) > n * n / 20)
    forms = [_quadratic_form(i[k == own], j[k == own], values[k == own], n) for own in long]
    zeros, listed = torch.zeros(k.max() + 1, dtype=torch.float64), ~np.isin(k, long)
    owners, left, right, weights = (torch.tensor(own[listed]) for own in (k, i, j, values))
    owners = torch.cat([owners, torch.tensor(long)])
    is_diagonal, is_long = torch.equal(left, right), len(left) > n * n / 200
    places = left * n + right

    def traces(y: Tensor) -> Tensor:
        if is_diagonal:
            products = (y * y).sum(1).index_select(0, left)
        elif is_long:
            products = (y @ y.T).view(-1).index_select(0, places)
        else:
            products = (y.index_select(0, left) * y.index_select(0, right)).sum(1)
        return zeros.index_add(
            0, owners, torch.cat([weights * products, *(own(y)[None] for own in forms)])
        )

    return traces
