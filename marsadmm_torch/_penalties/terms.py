"""The terms g(A x) of a parameter group, checked against a parameter."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._geometry import Geometry
from .._operators import IDENTITY, BoundOperator, FiniteDifference, bind
from .._ranks.shards import Cut, is_dtensor
from .._records import RECURSIVE
from .._rules import Rule
from .._tensors import Coefficient, Group, State, working_dtype
from .counts import Count, GroupSparsity, KeepZeros, Sparsity
from .entrywise import L1
from .strength import Strength, strength_of
from .traits import asked, is_bare, is_box, safe_prox, settings, stated, with_tensors

_PREFIXES = ("auxiliary", "dual", "support")


@dataclass(eq=False)
class Term:
    penalty: Any
    operator: BoundOperator
    image: Tensor  # zeros like A x, which take no memory
    entries: int  # of x
    sharers: int  # the terms that share the curvature, rho |A|^2, that a step can bear; 0: none
    suffix: str
    trusted: bool  # it cannot raise, and its results are finite
    _probed: tuple[list[Any], Strength] | None = field(default=None, repr=False)
    _local: tuple[list[Any], "Term"] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.auxiliary_key, self.dual_key, self.support_key = (p + self.suffix for p in _PREFIXES)
        self.keys = (self.auxiliary_key, self.dual_key, self.support_key)
        self.head_start_key, self.density_key = f"head_start{self.suffix}", f"kept{self.suffix}"
        self.norm_key = f"operator_norm{self.suffix}"
        self.is_count = isinstance(self.penalty, Count)
        self.is_fixed = isinstance(self.penalty, KeepZeros)
        self.is_direct = self.operator is IDENTITY
        self.is_bare = is_bare(self.penalty)

    def prox(self, u: Tensor, step: Coefficient, support: Tensor | None = None) -> Tensor:
        if support is not None:
            return torch.where(support, u, 0.0)
        return safe_prox(self.penalty, u, step) if self.is_bare else self.penalty.prox(u, step)

    def norm(self, state: State) -> float:
        """Of the operator. Where it follows x, the state has it."""
        return state.get(self.norm_key, self.operator.norm) or 1.0

    def factor(self, state: State) -> float:
        """Of rho and beta."""
        return 1 / (self.sharers * self.norm(state) ** 2) if self.sharers else 1.0

    def l1_weight(self) -> float | None:
        """The weight, if this is one threshold on a real x."""
        return self.penalty.weight if self.is_simple() and not self.is_count else None

    def is_simple(self) -> bool:
        is_real = self.is_count or not self.image.is_complex()
        return self.is_direct and is_real and is_built_in(self.penalty, None)

    def is_held(self, geometry: Geometry, rule: Rule) -> bool:
        """Whether x itself meets it at every step, so that no multiplier has to pull it there."""
        if self.is_count:
            return self.is_direct and geometry.holds_zeros and rule.estimator != RECURSIVE
        is_clamped = self.is_direct and geometry.is_plain and rule.scaled
        return is_clamped and is_box(self.penalty, self.image.ndim)

    def can_be_sharded(self) -> bool:
        """A structure that ties all entries together would have each rank solve for all of them."""
        ndim = self.image.ndim
        apart = any(asked(self.penalty, "separates", dim, ndim) for dim in range(ndim))
        return self.is_count or apart or asked(self.penalty, "kinks", self.image) is not None

    def acts_apart(self, cut: Cut | None) -> bool:
        """Whether each shard can take its own prox."""
        return cut is None or bool(asked(self.penalty, "separates", cut.dim, len(cut.shape)))

    def on(self, cut: Cut | None) -> "Term":
        """For this rank's shard, if it acts apart."""
        if cut is None:
            return self
        if self._local is None or self._local[0] != [cut, *settings(self.penalty)]:
            rank = cut.group.rank()
            own = with_tensors(self.penalty, lambda t: cut.part(t.expand(cut.shape), rank))
            self._local = [cut, *settings(self.penalty)], replace(self, penalty=own)
        return self._local[1]

    def is_constraint(self) -> bool:
        return self._probe().constrained if self.is_bare else self.penalty.is_constraint

    def strength(self, state: State) -> Strength:
        """In the units of x."""
        if self.is_count:
            return Strength(0.0, True, 0.0)
        constrained, norm = self.is_constraint(), self.norm(state)
        slope = asked(self.penalty, "slope", self.image.shape, self._typical_entry())
        if slope is None or constrained:
            slope, constrained, offset = self._probe()
        else:
            offset = 0.0  # the slope bounds its pull
        spread = math.sqrt(self.image.numel() / (self.entries or 1))
        return Strength(slope * norm * spread, constrained, offset / norm)

    def _typical_entry(self) -> float:
        """A column of A x has about the length of a unit vector's image."""
        return (self.operator.norm or 1.0) / math.sqrt(sum(self.image.shape[:1]) or 1)

    def _probe(self) -> Strength:
        """What the penalty does not state, in the units of A x."""
        if self._probed is None or self._probed[0] != settings(self.penalty):
            constrained = stated(self.penalty, "is_constraint")
            found = strength_of(self.prox, self.image, self._typical_entry(), constrained)
            self._probed = settings(self.penalty), found
        return self._probed[1]


def is_built_in(penalty: Any, operator: Any) -> bool:
    """Whether y comes from one threshold or one mask, which the kernels apply by themselves."""
    is_l1 = type(penalty) is L1 and type(penalty.weight) is float
    return operator is None and (is_l1 or isinstance(penalty, Count))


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
        self._bound: dict[tuple[Any, ...], tuple[Any, BoundOperator, Tensor]] = {}
        self._terms: dict[tuple[Any, ...], Term] = {}

    def terms(self, group: Group, param: Tensor) -> list[Term]:
        found = pairs(group)
        sharers = 0 if group["paper"] else len(found)
        return [self._term(index, *pair, param, sharers) for index, pair in enumerate(found)]

    def _term(self, index: int, penalty: Any, operator: Any, param: Tensor, sharers: int) -> Term:
        check_is_penalty(penalty)
        dtype = working_dtype(param)
        key = (index, param.shape, dtype, param.device)
        if key not in self._bound or self._bound[key][0] is not operator:
            bound, image = IDENTITY, torch.empty(param.shape, dtype=dtype, device="meta")
            if operator is not None:
                x = torch.zeros_like(image, device=param.device)
                x = x if is_dtensor(param) else x.copy_(param.detach())  # refused later, by name
                bound = bind(operator, x)
                image = bound.apply(x)
            zeros = torch.zeros((), dtype=image.dtype, device=param.device).expand(image.shape)
            self._bound[key] = (operator, bound, zeros)
        _, bound, image = self._bound[key]
        term = self._terms.get(key)
        if term and term.penalty is penalty and (term.operator, term.sharers) == (bound, sharers):
            return term
        trusted = not is_bare(penalty) or isinstance(penalty, Count)
        trusted &= type(operator) is FiniteDifference or not callable(operator)
        suffix = f"_{index}" if index else ""
        term = Term(penalty, bound, image, param.numel(), sharers, suffix, trusted)
        if term.is_count and penalty.shared and operator is not None:
            raise ValueError("a shared count of zeros takes no operator")
        if term.is_fixed and operator is not None:
            raise ValueError("KeepZeros holds a weight's own zeros, and takes no operator")
        if type(penalty) in (Sparsity, GroupSparsity, KeepZeros):  # only the shape matters
            check_fit(penalty, torch.ones_like(image, device="meta"))
        elif term.l1_weight() is None:
            check_fit(penalty, torch.ones_like(image))
        self._terms[key] = term
        return term


def check_is_penalty(penalty: Any) -> None:
    if isinstance(penalty, type) or not callable(getattr(penalty, "prox", None)):
        raise TypeError(
            f"a penalty is an object with prox(u, step), such as L1(0.1); got {penalty!r}"
        )


def check_fit(penalty: Any, u: Tensor) -> None:
    problem = f"the penalty {type(penalty).__name__} does not fit shape {tuple(u.shape)}"
    problem += " of complex numbers" * u.is_complex()
    try:
        y = safe_prox(penalty, u, 1.0)
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"{problem}: {error}") from error
    if not isinstance(y, Tensor) or y.shape != u.shape or y.dtype != u.dtype:
        raise ValueError(f"{problem}: prox must return a tensor of its argument's shape and dtype")
