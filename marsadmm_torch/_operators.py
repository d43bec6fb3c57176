"""Operators A, and how whatever the user gives becomes one with an adjoint and a norm."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._tensors import dot

Map = Callable[[Tensor], Tensor]

_POWER_ITERATIONS, _ROUNDS_AT_A_POINT = 100, 3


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
        found = torch.stack(slices) if len(slices) > 1 else slices[0]
        return found.reshape(len(slices), *x.shape)

    def adjoint(self, w: Tensor) -> Tensor:
        parts = []
        for index in range(w.shape[0]):
            grid, axes = self._as_grid(w[index])
            axis = axes[index] % grid.ndim
            arriving = torch.constant_pad_nd(grid, (0, 0) * (grid.ndim - 1 - axis) + (1, -1))
            parts.append(arriving - arriving.roll(-1, axis))
        total = sum(parts[1:], parts[0])
        return total if self._shape is None else total.reshape(w.shape[1:])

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


@dataclass(frozen=True, eq=False)
class BoundOperator:
    """A map made ready for tensors of one shape, dtype and device."""

    apply: Map
    adjoint: Map | None = None  # None: autograd finds it, at each point
    norm: float = 1.0  # of the derivative: everywhere if it is linear, and else where it was bound
    is_linear: bool = True

    def at(self, x: Tensor) -> tuple[Tensor, Map]:
        """The image of x, and the adjoint of the derivative there."""
        if self.adjoint:
            return self.apply(x), self.adjoint
        with torch.inference_mode(False), torch.enable_grad():
            point = x.detach().clone().requires_grad_()
            image = self.apply(point)
        return image.detach(), partial(_pulled_back, image, point)

    def pull_back(self, x: Tensor, w: Tensor) -> Tensor:
        return (self.adjoint or self.at(x)[1])(w)

    def traced(self, x: Tensor) -> Tensor:
        """The image of x, for autograd. A map with its own adjoint need not be torch's work."""
        return x if self is IDENTITY else _Traced.apply(x, self) if self.adjoint else self.apply(x)

    def norm_at(self, x: Tensor) -> float:
        """A few rounds of power iteration on the derivative. 0 if that is not finite."""
        image, adjoint = self.at(x)
        nudge = math.sqrt(torch.finfo(x.dtype).eps) * (float(vector_norm(x)) or 1.0)
        back = adjoint(_unit(drawn(image, private_generator())))
        for _ in range(_ROUNDS_AT_A_POINT):
            change = self.apply(x + nudge * _unit(back)) - image
            back = torch.where(vector_norm(change) > 0, adjoint(_unit(change)), back)
        return float(vector_norm(back).nan_to_num(0.0, 0.0))


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, operator: BoundOperator) -> Tensor:
        context.adjoint = operator.adjoint
        return operator.apply(x.detach())

    @staticmethod
    def backward(context: Any, w: Tensor) -> tuple[Tensor, None]:
        return context.adjoint(w), None


def _pulled_back(image: Tensor, point: Tensor, w: Tensor) -> Tensor:
    return torch.autograd.grad(image, point, w, retain_graph=True)[0]


def _unchanged(x: Tensor) -> Tensor:
    return x


IDENTITY = BoundOperator(_unchanged, _unchanged)


def maps_of(operator: Any, x: Tensor) -> BoundOperator:
    """As `bind`, but with no checks and no norm."""
    if operator is None:
        return IDENTITY
    if callable(operator):
        return BoundOperator(operator, getattr(operator, "adjoint", None))
    return BoundOperator(*_matrix_maps(operator, x))


def bind(operator: Any, x: Tensor) -> BoundOperator:
    """x is the parameter's value: a map that is not linear may exist only near it."""
    if operator is None:
        return IDENTITY
    bound, generator = maps_of(operator, x), private_generator()
    if x.is_meta:  # there are no values to check
        return bound
    try:
        _check_image(bound, x)
        is_linear = _is_linear(bound.apply, drawn(x, generator), drawn(x, generator))
        if bound.adjoint:
            _check_adjoint(bound, is_linear, drawn(x, generator), generator)
        if not is_linear:
            return replace(bound, norm=bound.norm_at(x), is_linear=False)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"the operator does not fit a {x.dtype} parameter of shape {tuple(x.shape)}: {error}"
        ) from error
    if type(operator) is FiniteDifference:
        return replace(bound, norm=operator._norm(x))
    v, adjoint = _unit(drawn(x, generator)), bound.at(x)[1]
    for _ in range(_POWER_ITERATIONS):
        v = _unit(adjoint(_unit(bound.apply(v))))
    return replace(bound, norm=float(vector_norm(bound.apply(v))))


def private_generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)  # the same on every rank


def drawn(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like)


def _unit(v: Tensor) -> Tensor:
    return v / vector_norm(v).clamp_min(torch.finfo(v.dtype).tiny)


def _matrix_maps(operator: Any, x: Tensor) -> tuple[Map, Map]:
    if hasattr(operator, "tocoo"):  # SciPy
        entries = operator.tocoo()
        indices = torch.stack([torch.tensor(entries.row), torch.tensor(entries.col)])
        operator = torch.sparse_coo_tensor(
            indices, entries.data, entries.shape, check_invariants=True
        )
    elif not hasattr(operator, "__array__"):
        raise TypeError(f"an operator is a matrix or a callable, not {type(operator)}")
    matrix = torch.as_tensor(operator).detach()
    widens = matrix.is_complex() and not x.is_complex()
    matrix = matrix.to(x.device, x.dtype.to_complex() if widens else x.dtype)
    if matrix.ndim < 2:
        raise ValueError(f"an operator matrix needs two dimensions, got {tuple(matrix.shape)}")
    apply: Map = matrix.matmul
    if matrix.layout == torch.strided:
        adjoint: Map = matrix.mH.resolve_conj().matmul
    else:
        matrix = matrix.to_sparse_coo().coalesce()
        apply = partial(_sparse_matmul, matrix)
        adjoint = partial(_sparse_matmul, matrix.t().conj_physical().coalesce())
    if widens:
        return lambda u: apply(u.to(matrix.dtype)), lambda w: adjoint(w).real
    return apply, adjoint


def _sparse_matmul(matrix: Tensor, x: Tensor) -> Tensor:
    axis = max(x.ndim - 2, 0)
    rows_first = x.movedim(axis, 0)
    product = matrix @ rows_first.reshape(len(rows_first), -1)
    return product.reshape(-1, *rows_first.shape[1:]).movedim(0, axis)


def _check_image(bound: BoundOperator, x: Tensor) -> None:
    image = bound.apply(x)
    if not isinstance(image, Tensor) or image.dtype.to_real() != x.dtype.to_real():
        raise TypeError(f"the operator must return one tensor, in the precision of {x.dtype}")
    if x.isfinite().all() and not image.isfinite().all():
        raise ValueError("the operator returns NaN or infinite values at the parameter")
    if not bound.adjoint:
        bound.pull_back(x, image)


def _is_linear(apply: Map, a: Tensor, b: Tensor) -> bool:
    """The large factor reaches kinks far from the origin; the image of 0 shows the least offset."""
    try:
        expected = apply(a) - 1e3 * apply(b)
        error, origin = vector_norm(apply(a - 1e3 * b) - expected), apply(torch.zeros_like(a))
    except (RuntimeError, ValueError):  # these points are outside its domain
        return False
    return bool(error <= _tolerance(a) * vector_norm(expected)) and not origin.any()


def _check_adjoint(
    bound: BoundOperator, is_linear: bool, a: Tensor, generator: torch.Generator
) -> None:
    if not is_linear:
        raise ValueError("the operator has an adjoint, but is not linear; autograd needs none")
    image = bound.apply(a)
    w = drawn(image, generator)
    back = bound.pull_back(a, w)
    if back.shape != a.shape:
        raise RuntimeError(f"its adjoint returns shape {tuple(back.shape)}")
    if abs(dot(image, w) - dot(a, back)) > _tolerance(a) * vector_norm(image):
        raise ValueError("the operator's adjoint is wrong: <Ax, w> differs from <x, A'w>")


def _tolerance(x: Tensor) -> float:
    return 10 * math.sqrt(torch.finfo(x.dtype).eps)
