"""Constrains a stock layer's weight where it is."""

from typing import Any, TypeVar

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from ._geometry.folded import WeightManifold
from ._geometry.sphere import nearest_unit
from ._geometry.stiefel import nearest_orthonormal
from ._ranks.shards import is_dtensor, shared_out, whole
from ._tensors import working_dtype

Module = TypeVar("Module", bound=nn.Module)


def orthogonal(module: Module, name: str = "weight") -> Module:
    """Makes the weight orthonormal along its shorter side, and keeps it so. Returns the module.

    A kernel counts as a matrix with one filter, `weight[i]`, in each row. The weight moves to the
    nearest such matrix, and becomes a geoopt parameter.

    Args:
        module: A layer, such as Linear, Conv2d or Embedding.
        name: Of its weight.

    Example:
        >>> layer = orthogonal(torch.nn.Linear(64, 16))
    """
    owner, key, weight = _find(module, name)
    if weight.ndim < 2:
        raise ValueError(f"{name} has shape {tuple(weight.shape)}, and is no matrix or kernel")
    wide = len(weight) < weight.shape[1:].numel()
    folding = WeightManifold(geoopt.EuclideanStiefel(), weight.ndim, transposed=wide)
    manifold = folding.base if weight.ndim == 2 and not wide else folding
    _constrain(
        owner, key, manifold, lambda x: folding.unfold(nearest_orthonormal(folding.fold(x)), x)
    )
    return module


def unit_norm(module: Module, name: str = "weight", *, dim: int | None = None) -> Module:
    """Gives each row or filter length 1, or each line along `dim`, and keeps it so.

    Args:
        module: A layer, which is returned.
        name: Of its weight.
        dim: The dimension that the unit vectors run along.

    Example:
        >>> dictionary = unit_norm(torch.nn.Linear(64, 16), dim=0)
    """
    owner, key, weight = _find(module, name)
    if not -weight.ndim <= (dim or 0) < weight.ndim:
        raise ValueError(f"{name} has shape {tuple(weight.shape)}, and so no dimension {dim or 0}")
    last = weight.ndim - 1
    axis = (last if last < 2 else None) if dim is None else dim % weight.ndim
    folding = WeightManifold(geoopt.Sphere(), weight.ndim, dim=axis)
    manifold = folding.base if axis == last else folding
    _constrain(owner, key, manifold, lambda x: folding.unfold(nearest_unit(folding.fold(x)), x))
    return module


def _find(module: nn.Module, name: str) -> tuple[nn.Module, str, nn.Parameter]:
    if not isinstance(module, nn.Module):
        raise TypeError(f"expected a module, such as model.conv1, but got {type(module).__name__}")
    path, _, key = name.rpartition(".")
    owner = module.get_submodule(path)
    weight, label = owner._parameters.get(key), f"{type(owner).__name__}'s {key}"
    if is_parametrized(owner, key) or (
        weight is None and torch.is_tensor(getattr(owner, key, None))
    ):
        raise ValueError(
            f"{label} is parametrized or pruned, or is a buffer, and so is not what an optimizer "
            "steps. Remove the parametrization first."
        )
    if weight is None:
        names = ", ".join(own for own, _ in module.named_parameters())
        raise ValueError(f"{type(module).__name__} has no parameter {name!r}; it has: {names}")
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{label} is lazy and has no shape yet: run one forward pass first")
    if not (_can_be_marked(weight) and weight.is_floating_point()):
        raise TypeError(
            f"{label} must be a real floating-point Parameter, "
            f"not {weight.dtype} {type(weight).__name__}"
        )
    if not (weight.is_meta or whole(weight).isfinite().all()):
        raise ValueError(f"{label} has NaN or infinite values")
    return owner, key, weight


def _constrain(owner: nn.Module, key: str, manifold: geoopt.Manifold, nearest: Any) -> None:
    weight: Any = owner._parameters[key]
    if weight.numel() and not weight.is_meta:
        with torch.no_grad():
            weight.copy_(
                shared_out(weight, nearest(whole(weight.detach()).to(working_dtype(weight))))
            )
    manifolds = getattr(owner._parameters, "manifolds", {}) | {key: manifold}
    owner._parameters = ConstrainedParameters(manifolds, owner._parameters)


def _can_be_marked(weight: Tensor) -> bool:
    return type(weight) in (nn.Parameter, geoopt.ManifoldParameter) or is_dtensor(weight)


class ConstrainedParameters(dict[str, Any]):
    """A module's parameters. Whichever is put under a constrained name gets that name's manifold.

    torch and Hugging Face replace parameters with plain ones when they load or move a model, and
    fully_shard with DTensors.
    """

    def __init__(self, manifolds: dict[str, geoopt.Manifold], parameters: dict[str, Any]) -> None:
        super().__init__(parameters)
        self.manifolds = manifolds
        self._mark_all()

    def __setitem__(self, key: str, value: Tensor | None) -> None:
        super().__setitem__(key, value)
        self._mark(key)

    def items(self) -> Any:
        self._mark_all()  # torch.utils.swap_tensors changes a parameter's class behind our back
        return super().items()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.manifolds, dict(self))

    def _mark_all(self) -> None:
        for key in self.manifolds:
            self._mark(key)

    def _mark(self, key: str) -> None:
        weight, manifold = self.get(key), self.manifolds.get(key)
        if manifold is None or weight is None or not _can_be_marked(weight):
            return
        # In place, so that tied weights stay tied and optimizers keep their hold.
        if getattr(weight, "manifold", None) is not manifold and weight.ndim >= manifold.ndim:
            if not is_dtensor(weight):
                weight.__class__ = geoopt.ManifoldParameter
            weight.manifold = manifold
