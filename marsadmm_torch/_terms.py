"""The terms g(A x) of a parameter group, checked against a parameter."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._operators import BoundOperator, bind
from ._penalties import L1
from ._tensors import Coefficient, Group, working_dtype


class Term(NamedTuple):
    penalty: Any
    operator: BoundOperator
    shape: torch.Size  # of A x
    factor: float  # of rho and beta
    auxiliary_key: str
    dual_key: str

    def prox(self, u: Tensor, step: Coefficient) -> Tensor:
        # The step needs u afterwards, and a user's prox may overwrite or return it.
        return self.penalty.prox(u if type(self.penalty) is L1 else u.clone(), step)


def is_split_key(key: str) -> bool:
    return key.startswith(("auxiliary", "dual"))


def pairs(group: Group) -> list[tuple[Any, Any]]:
    """The group's (penalty, operator) pairs."""
    penalty, operator = group["penalty"], group["operator"]
    if not isinstance(penalty, list | tuple):
        return [] if penalty is None else [(penalty, operator)]
    operators = [None] * len(penalty) if operator is None else operator
    if not isinstance(operators, list | tuple) or len(operators) != len(penalty):
        raise ValueError(
            f"{len(penalty)} penalties need a list of {len(penalty)} operators (None: the identity)"
        )
    return list(zip(penalty, operators))


class TermCache:
    """Binds each operator once per kind of parameter, since that may take a power iteration."""

    def __init__(self) -> None:
        self._bound: dict[tuple[Any, ...], tuple[Any, BoundOperator]] = {}

    def terms(self, group: Group, param: Tensor) -> list[Term]:
        terms = [self._term(index, *pair, param) for index, pair in enumerate(pairs(group))]
        if group["paper"]:
            return terms
        # The terms share the curvature, rho |A|^2, that the step size can bear.
        return [t._replace(factor=1 / (len(terms) * (t.operator.norm or 1) ** 2)) for t in terms]

    def _term(self, index: int, penalty: Any, operator: Any, param: Tensor) -> Term:
        if isinstance(penalty, type) or not callable(getattr(penalty, "prox", None)):
            raise TypeError(
                f"a penalty is an object with prox(u, step), such as L1(0.1); got {penalty!r}"
            )
        if param.is_complex():
            raise TypeError("a penalty needs a real parameter, not a complex one")
        x = param.new_zeros((), dtype=working_dtype(param)).expand(param.shape)
        key = (index, x.shape, x.dtype, x.device)
        if key not in self._bound or self._bound[key][0] is not operator:
            self._bound[key] = (operator, bind(operator, x))
        bound = self._bound[key][1]
        suffix = f"_{index}" if index else ""
        image = bound.apply(x.contiguous())
        term = Term(penalty, bound, image.shape, 1.0, f"auxiliary{suffix}", f"dual{suffix}")
        _check_fit(term, torch.ones_like(image))
        return term


def _check_fit(term: Term, u: Tensor) -> None:
    problem = f"the penalty {type(term.penalty).__name__} does not fit shape {tuple(u.shape)}"
    try:
        y = term.prox(u, 1.0)
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"{problem}: {error}") from error
    if not isinstance(y, Tensor) or y.shape != u.shape or y.dtype != u.dtype:
        raise ValueError(f"{problem}: prox must return a tensor of its argument's shape and dtype")
