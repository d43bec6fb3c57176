"""Linear operators A, and how whatever the user gives becomes one with an adjoint and a norm."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

LinearMap = Callable[[Tensor], Tensor]

_POWER_ITERATIONS = 100


class FiniteDifference:
    """Forward differences along one or more dimensions. With L1, this is total variation.

    `shape` reads the single dimension `dim` as a flattened grid, such as an image in a column, and
    takes differences along every axis of that grid. The result has one slice per axis, each shaped
    like the input, with 0 where an entry has no next neighbour.

    Args:
        dim: The dimensions to take differences along.
        shape: The grid that `dim` holds, if any.

    Example:
        >>> optimizer = MARSADMM([model.weight], penalty=L1(0.1), operator=FiniteDifference(1))
    """

    def __init__(self, dim: int | Sequence[int] = 0, *, shape: Sequence[int] | None = None) -> None:
        self._dims = (dim,) if isinstance(dim, int) else tuple(dim)
        self._shape = None if shape is None else tuple(shape)
        if not self._dims or (shape is not None and len(self._dims) > 1):
            raise ValueError("FiniteDifference needs a dim, and exactly one when shape is given")

    def __call__(self, x: Tensor) -> Tensor:
        grid, axes = self._as_grid(x)
        slices = [grid.diff(dim=axis, append=grid.narrow(axis, -1, 1)) for axis in axes]
        return torch.stack(slices).reshape(-1, *x.shape)

    def adjoint(self, w: Tensor) -> Tensor:
        total, axes = self._as_grid(w.new_zeros(w.shape[1:]))
        for axis, differences in zip(axes, w.reshape(-1, *total.shape)):
            count = total.shape[axis] - 1
            total.narrow(axis, 1, count).add_(differences.narrow(axis, 0, count))
            total.narrow(axis, 0, count).sub_(differences.narrow(axis, 0, count))
        return total.reshape(w.shape[1:])

    def _norm(self, x: Tensor) -> float:
        grid, axes = self._as_grid(x)
        return math.sqrt(sum(2 + 2 * math.cos(math.pi / grid.shape[axis]) for axis in axes))

    def _as_grid(self, x: Tensor) -> tuple[Tensor, Sequence[int]]:
        if self._shape is None:
            return x, self._dims
        grid = x.unflatten(self._dims[0], self._shape)
        first = self._dims[0] % x.ndim
        return grid, range(first, first + len(self._shape))

    def __repr__(self) -> str:
        return f"FiniteDifference({self._dims}, shape={self._shape})"


class BoundOperator(NamedTuple):
    """An operator made ready for tensors of one shape, dtype and device."""

    apply: LinearMap
    adjoint: LinearMap
    norm: float


def _unchanged(x: Tensor) -> Tensor:
    return x


IDENTITY = BoundOperator(_unchanged, _unchanged, 1.0)


def bind(operator: Any, x: Tensor) -> BoundOperator:
    if operator is None:
        return IDENTITY
    if callable(operator):
        apply = operator
        adjoint = getattr(operator, "adjoint", None) or partial(_autograd_adjoint, operator, x)
    else:
        apply, adjoint = _matrix_maps(operator, x)
    generator = torch.Generator().manual_seed(0)  # private, and the same on every rank

    def draw(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like)

    try:
        _check_linear(apply, adjoint, x, draw)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"the operator does not fit a {x.dtype} parameter of shape {tuple(x.shape)}: {error}"
        ) from error
    if type(operator) is FiniteDifference:
        return BoundOperator(apply, adjoint, operator._norm(x))
    return BoundOperator(apply, adjoint, _power_iteration(apply, adjoint, draw(x)))


def _matrix_maps(operator: Any, x: Tensor) -> tuple[LinearMap, LinearMap]:
    if hasattr(operator, "tocoo"):  # SciPy
        entries = operator.tocoo()
        indices = torch.stack([torch.tensor(entries.row), torch.tensor(entries.col)])
        operator = torch.sparse_coo_tensor(
            indices, entries.data, entries.shape, check_invariants=True
        )
    elif not hasattr(operator, "__array__"):
        raise TypeError(f"an operator is a matrix or a linear callable, not {type(operator)}")
    matrix = torch.as_tensor(operator).detach().to(x)
    if matrix.ndim < 2:
        raise ValueError(f"an operator matrix needs two dimensions, got {tuple(matrix.shape)}")
    if matrix.layout == torch.strided:
        return matrix.matmul, matrix.mT.matmul
    matrix = matrix.to_sparse_coo().coalesce()
    return partial(_sparse_matmul, matrix), partial(_sparse_matmul, matrix.t().coalesce())


def _sparse_matmul(matrix: Tensor, x: Tensor) -> Tensor:
    axis = max(x.ndim - 2, 0)
    rows_first = x.movedim(axis, 0)
    product = matrix @ rows_first.reshape(len(rows_first), -1)
    return product.reshape(-1, *rows_first.shape[1:]).movedim(0, axis)


def _autograd_adjoint(apply: LinearMap, like: Tensor, w: Tensor) -> Tensor:
    with torch.enable_grad():
        origin = torch.zeros_like(like, requires_grad=True)
        return torch.autograd.grad(apply(origin), origin, w)[0]


def _check_linear(apply: LinearMap, adjoint: LinearMap, x: Tensor, draw: LinearMap) -> None:
    a, b = draw(x), draw(x)
    image = apply(a)
    if not isinstance(image, Tensor) or image.dtype != x.dtype:
        raise TypeError(f"the operator must return one {x.dtype} tensor")
    if not image.isfinite().all():
        raise ValueError("the operator returns NaN or infinite values, so it is not linear")
    tolerance = 10 * math.sqrt(torch.finfo(x.dtype).eps)
    # The large factor reaches kinks far from the origin; the image of 0 shows the least offset.
    expected = image - 1e3 * apply(b)
    error = vector_norm(apply(a - 1e3 * b) - expected)
    if not error <= tolerance * vector_norm(expected) or apply(torch.zeros_like(x)).any():
        raise ValueError("the operator is not linear; for g(Ax - b), use Shifted(g, b)")
    w = draw(image)
    back = adjoint(w)
    if back.shape != x.shape:
        raise RuntimeError(f"its adjoint returns shape {tuple(back.shape)}")
    if ((image * w).sum() - (a * back).sum()).abs() > tolerance * vector_norm(image):
        raise ValueError("the operator's adjoint is wrong: <Ax, w> differs from <x, A'w>")


def _power_iteration(apply: LinearMap, adjoint: LinearMap, start: Tensor) -> float:
    def unit(v: Tensor) -> Tensor:
        return v / vector_norm(v).clamp_min(torch.finfo(v.dtype).tiny)

    v = unit(start)
    for _ in range(_POWER_ITERATIONS):
        v = unit(adjoint(unit(apply(v))))
    return float(vector_norm(apply(v)))
