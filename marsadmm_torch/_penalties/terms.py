"""The terms g(A x) of a parameter group, checked against a parameter."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._operators import IDENTITY, BoundOperator, FiniteDifference, bind
from .._ranks.shards import Cut
from .._tensors import Coefficient, Group, working_dtype
from .convex import L1
from .counts import Count, KeepZeros
from .strength import Strength, strength_of
from .traits import acts_apart, for_shard, is_ours, settings

_PREFIXES = ("auxiliary", "dual", "support")


@dataclass(eq=False)
class Term:
    penalty: Any
    operator: BoundOperator
    image: Tensor  # zeros like A x, which take no memory
    factor: float  # of rho and beta
    suffix: str
    trusted: bool  # no code of the user's runs in it
    _strength: tuple[list[Any], Strength] | None = field(default=None, repr=False)
    _local: tuple[list[Any], "Term"] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.auxiliary_key, self.dual_key, self.support_key = (p + self.suffix for p in _PREFIXES)
        self.keys = (self.auxiliary_key, self.dual_key, self.support_key)
        self.head_start_key, self.density_key = f"head_start{self.suffix}", f"kept{self.suffix}"
        self.is_count = isinstance(self.penalty, Count)
        self.is_fixed = isinstance(self.penalty, KeepZeros)
        self.is_direct = self.operator is IDENTITY
        self._is_ours = is_ours(self.penalty)

    def prox(self, u: Tensor, step: Coefficient, support: Tensor | None = None) -> Tensor:
        if support is not None:
            return torch.where(support, u, 0.0)
        if self._is_ours:
            return self.penalty.prox(u, step)
        # The step needs u afterwards, and a user's prox may overwrite it.
        return self.penalty.prox(u.clone(), float(step))

    def l1_weight(self) -> float | None:
        """The weight, if this is a plain L1 norm of x."""
        if type(self.penalty) is L1 and self.is_direct and type(self.penalty.weight) is float:
            return self.penalty.weight
        return None

    def is_simple(self) -> bool:
        """Whether y comes from one threshold or one mask, entry by entry."""
        return self.l1_weight() is not None or (self.is_count and self.is_direct)

    def acts_apart(self, cut: Cut | None) -> bool:
        """Whether each shard can take its own prox."""
        return cut is None or acts_apart(self.penalty, cut.dim, len(cut.shape))

    def on(self, cut: Cut | None) -> "Term":
        """For this rank's shard, if it acts apart."""
        if cut is None:
            return self
        if self._local is None or self._local[0] != [cut, *settings(self.penalty)]:
            own = replace(self, penalty=for_shard(self.penalty, cut))
            self._local = [cut, *settings(self.penalty)], own
        return self._local[1]

    def strength(self) -> Strength:
        if (weight := self.l1_weight()) is not None:
            return Strength(weight, False, 0.0)
        if self.is_count:
            return Strength(0.0, True, 0.0)
        if self._strength is None or self._strength[0] != settings(self.penalty):
            found = strength_of(self.prox, self.operator, self.image)
            self._strength = settings(self.penalty), found
        return self._strength[1]


def is_split_key(key: str) -> bool:
    return key.startswith(_PREFIXES)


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
    """Fits each term once per kind of parameter, since that may take a power iteration."""

    def __init__(self) -> None:
        self._bound: dict[tuple[Any, ...], tuple[Any, BoundOperator]] = {}
        self._terms: dict[tuple[Any, ...], Term] = {}

    def terms(self, group: Group, param: Tensor) -> list[Term]:
        found = pairs(group)
        # Except in the paper, the terms share the curvature, rho |A|^2, that a step can bear.
        sharers = 0 if group["paper"] else len(found)
        return [self._term(index, *pair, param, sharers) for index, pair in enumerate(found)]

    def _term(self, index: int, penalty: Any, operator: Any, param: Tensor, sharers: int) -> Term:
        if isinstance(penalty, type) or not callable(getattr(penalty, "prox", None)):
            raise TypeError(
                f"a penalty is an object with prox(u, step), such as L1(0.1); got {penalty!r}"
            )
        if param.is_complex():
            raise TypeError("a penalty needs a real parameter, not a complex one")
        x = torch.zeros((), dtype=working_dtype(param), device=param.device).expand(param.shape)
        key = (index, x.shape, x.dtype, x.device)
        if key not in self._bound or self._bound[key][0] is not operator:
            self._bound[key] = (operator, bind(operator, x))
        bound = self._bound[key][1]
        factor = 1 / (sharers * (bound.norm or 1) ** 2) if sharers else 1.0
        term = self._terms.get(key)
        if not (
            term and term.penalty is penalty and (term.operator, term.factor) == (bound, factor)
        ):
            shape = x.shape if operator is None else bound.apply(x.contiguous()).shape
            trusted = (is_ours(penalty) or isinstance(penalty, Count)) and (
                type(operator) is FiniteDifference or not callable(operator)
            )
            image = x.new_zeros(()).expand(shape)
            term = Term(penalty, bound, image, factor, f"_{index}" if index else "", trusted)
            if term.is_count and penalty.shared and operator is not None:
                raise ValueError("a shared count of zeros takes no operator")
            if term.is_fixed and operator is not None:
                raise ValueError("KeepZeros holds a weight's own zeros, and takes no operator")
            if term.l1_weight() is None:  # for a count, only the shape matters
                _check_fit(
                    term,
                    torch.ones_like(
                        image,
                        device="meta" if term.is_count and trusted and is_ours(penalty) else None,
                    ),
                )
            self._terms[key] = term
        return term


def _check_fit(term: Term, u: Tensor) -> None:
    problem = f"the penalty {type(term.penalty).__name__} does not fit shape {tuple(u.shape)}"
    try:
        y = term.prox(u, 1.0)
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"{problem}: {error}") from error
    if not isinstance(y, Tensor) or y.shape != u.shape or y.dtype != u.dtype:
        raise ValueError(f"{problem}: prox must return a tensor of its argument's shape and dtype")
