"""Asks a penalty for its optional members, and makes copies of it."""

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from torch import Tensor


def stated(penalty: Any, name: str) -> Any:
    """That member, or None. What a class says of its prox does not hold for a subclass's."""
    inherited = name not in getattr(penalty, "__dict__", ())
    kind: type = type(penalty)
    return None if inherited and _is_outdated(kind, name) else getattr(penalty, name, None)


@lru_cache(maxsize=1024)
def _is_outdated(kind: type, name: str) -> bool:
    for own in kind.__mro__:
        if name in vars(own) or "prox" in vars(own):
            return name not in vars(own)
    return False


def asked(penalty: Any, name: str, *arguments: Any) -> Any:
    """What that method returns, or None."""
    method = stated(penalty, name)
    return None if method is None else method(*arguments)


def is_bare(penalty: Any) -> bool:
    """If so, its prox may overwrite its argument, and needs a float as its step."""
    return stated(penalty, "is_constraint") is None


def safe_prox(penalty: Any, u: Tensor, step: Any) -> Tensor:
    """It leaves u as it is, whatever the penalty."""
    return penalty.prox(u.clone(), float(step)) if is_bare(penalty) else penalty.prox(u, step)


def takes_steps_by_slice(penalty: Any) -> bool:
    """Whether its prox takes a step for each slice that it treats apart. The package's own do."""
    owner = next((own for own in type(penalty).__mro__ if "prox" in vars(own)), object)
    wrapped = [own for own in getattr(penalty, "__dict__", {}).values() if hasattr(own, "prox")]
    return owner.__module__.startswith(f"{__package__}.") and all(
        map(takes_steps_by_slice, wrapped)
    )


def is_entrywise(penalty: Any, ndim: int) -> bool:
    return all(asked(penalty, "separates", dim, ndim or 1) for dim in range(ndim or 1))


def is_box(penalty: Any, ndim: int) -> bool:
    """A convex set that treats each entry apart is an interval for each."""
    is_convex_set = stated(penalty, "is_constraint") and stated(penalty, "is_convex")
    return bool(is_convex_set) and is_entrywise(penalty, ndim)


def acts_by_rows(penalty: Any, ndim: int) -> bool:
    """Whether it treats each u[i] alike, and apart from the others."""
    constants = [value for value in _attributes(penalty) if isinstance(value, Tensor)]
    alike = not any(constant.ndim == ndim and len(constant) > 1 for constant in constants)
    return alike and bool(asked(penalty, "separates", 0, ndim))


def has_parts(penalty: Any) -> bool:
    """Whether it holds a tensor or another penalty."""
    values = getattr(penalty, "__dict__", {}).values()
    return any(isinstance(value, Tensor) or hasattr(value, "prox") for value in values)


def settings(penalty: Any) -> list[Any]:
    """Values that change when the penalty's weights do."""
    found: list[Any] = []
    for value in _attributes(penalty):
        if isinstance(value, Tensor):
            found += [id(value), 0 if value.is_inference() else value._version]
        elif isinstance(value, int | float):
            found.append(value)
    return found


def with_tensors(penalty: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy in which each tensor is changed, also in the penalties that it wraps."""
    own = copy.copy(penalty)
    for name, value in getattr(penalty, "__dict__", {}).items():
        if isinstance(value, Tensor):
            vars(own)[name] = change(value)
        elif hasattr(value, "prox"):
            vars(own)[name] = with_tensors(value, change)
    return own


def _attributes(penalty: Any) -> list[Any]:
    found: list[Any] = []
    for value in getattr(penalty, "__dict__", {}).values():
        found += _attributes(value) if hasattr(value, "prox") else [value]
    return found
