"""The optimizer: it keeps groups and state, and leaves the maths to the step."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from . import _checkpoint, _checks
from ._blocks import Block
from ._closure import Closure, Evaluator, restored
from ._finalize import structured_point
from ._geometry import manifold_of
from ._kkt import KKTResiduals, residuals
from ._options import check_keys, check_parameter, check_values, describe
from ._plan import Plan
from ._precision import exact_maths
from ._proposal import read_sizes
from ._tensors import Group
from ._terms import Term


class MARSADMM(torch.optim.Optimizer):
    """Minimises E[f(x, batch)] + g(A x) over parameters x on their geoopt manifolds.

    The loss holds the smooth part f only. The positional arguments are RiemannianSGD's.

    Args:
        lr: The step size. Left out, it is chosen from the gradients, and `group["lr"]` multiplies
            it.
        momentum: RiemannianSGD's heavy ball. Left out, the recursive estimator is used with a
            closure, and a one-gradient estimator without.
        penalty: g, an object with `prox(u, step)`; or a list of them.
        operator: A, a matrix or a linear callable; or a list with one for each penalty.
        penalty_weight: Multiplies g.
        skip_nonfinite: Skip a step with a NaN or infinite gradient instead of raising.
        model: The module whose running statistics are kept out of a step's extra evaluation. Only
            needed if watching one evaluation cannot find them all.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        momentum: float | None = None,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        stabilize: int | None = None,
        *,
        penalty: Any = None,
        operator: Any = None,
        penalty_weight: float = 1.0,
        skip_nonfinite: bool = False,
        model: nn.Module | None = None,
    ) -> None:
        defaults = {
            "lr": 1.0 if lr is None else lr,
            "auto_lr": lr is None,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "stabilize": stabilize,
            "penalty": penalty,
            "operator": operator,
            "penalty_weight": penalty_weight,
            "skip_nonfinite": skip_nonfinite,
            "paper": False,
        }
        self._evaluator = Evaluator(model)
        # By the identity of a group's list of parameters, which outlives load_state_dict.
        self._plans: defaultdict[int, Plan] = defaultdict(Plan)
        super().__init__(params, defaults | vars(self).pop("_paper_defaults", {}))

    @classmethod
    def paper(
        cls,
        params: ParamsT,
        penalty: Any = None,
        operator: Any = None,
        *,
        c_rho: float = 50,
        c_eta: float = 0.01,
        c_alpha: float = 0.8,
        c_beta: float = 0.75,
        beta_1: float = 50,
        skip_nonfinite: bool = False,
        model: nn.Module | None = None,
    ) -> Self:
        """Algorithm 1 of the paper to the letter, with its constants. `step` needs a closure."""
        self = cls.__new__(cls)
        # The constants must be in place before __init__ adds, and checks, the groups.
        vars(self)["_paper_defaults"] = {
            "paper": True,
            "c_rho": c_rho,
            "c_eta": c_eta,
            "c_alpha": c_alpha,
            "c_beta": c_beta,
            "beta_1": beta_1,
        }
        cls.__init__(
            self,
            params,
            penalty=penalty,
            operator=operator,
            skip_nonfinite=skip_nonfinite,
            model=model,
        )
        return self

    def add_param_group(self, param_group: Group) -> None:
        group = dict(param_group)
        if "lr" in group:
            group.setdefault("auto_lr", group["lr"] is None)
            group["lr"] = 1.0 if group["lr"] is None else group["lr"]
        if "penalty" in group and group["penalty"] is None:
            group.setdefault("operator", None)
        group.setdefault("step", 0)
        super().add_param_group(group)
        try:
            check_keys(group)
            check_values(group)
            for param in group["params"]:
                check_parameter(param)
                self._terms(group, param)
        except BaseException:
            self.param_groups.pop()
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._evaluator.note_zero_grad()

    def step(self, closure: Closure | None = None) -> Any:
        """One iteration. Returns the closure's loss at the point that the step starts from."""
        plans, recursive, paper = [], False, False
        for group in self.param_groups:
            plans.append(self._plans[id(group["params"])])
            plans[-1].refresh(group)
            recursive |= group["momentum"] is None
            paper |= group["paper"]
        previous = {p: own["previous"] for p, own in self.state.items() if "previous" in own}
        loss, evaluated = None, False
        earlier: dict[Tensor, Tensor] = {}
        carried: list[Tensor] = []
        if closure is not None:
            params = self._params()
            # The current point comes last, so that what the closure logs or keeps is of that point.
            if recursive and previous:
                earlier, carried = self._evaluator.at_previous(closure, params, previous)
            loss, evaluated = self._evaluator.here(closure, params)
            earlier = earlier if evaluated else {}
        if paper and not evaluated:
            if closure is None or any(param.grad is not None for param in params):
                raise RuntimeError(
                    "MARSADMM.paper needs step(closure), with backward in the closure: it takes "
                    "each batch's gradient at the current and at the previous point"
                )
            return loss
        with exact_maths():
            remember_point = bool(previous) or (recursive and evaluated)
            if self._update(plans, earlier, carried, remember_point):
                for param, point in previous.items():
                    if param.grad is None:  # it sat this step out
                        point.copy_(param)
        return loss

    def _update(
        self,
        plans: list[Plan],
        earlier: Mapping[Tensor, Tensor],
        carried: list[Tensor],
        remember_point: bool,
    ) -> bool:
        """Propose, read, check, commit. Returns whether anything moved."""
        groups, work, everything = self.param_groups, [], []
        for plan in plans:
            proposals = [plan.step.propose(b, earlier) for b in plan.blocks(groups, self.state)]
            work.append((plan.step, proposals))
            everything += proposals
        accumulated = bool(everything) and any(read_sizes(everything, carried))
        for step, proposals in work:
            if not _checks.passes(groups, step.group, proposals, earlier):
                return False
        for step, proposals in work:
            group = step.group
            if proposals or group["momentum"] is not None:  # RiemannianSGD counts idle steps
                step.commit(proposals, self.state, remember_point)
                if earlier:
                    step.estimator.observe(proposals, group["step"], accumulated)
                if group["stabilize"] and group["step"] % group["stabilize"] == 0:
                    self._stabilize(group)
        return bool(everything)

    def stabilize(self) -> None:
        """Project the parameters onto their manifolds, and momentum onto the tangent spaces."""
        with exact_maths():
            for group in self.param_groups:
                self._stabilize(group)

    def _stabilize(self, group: Group) -> None:
        for param in group["params"]:
            block, manifold = self._block(group, param), manifold_of(param)
            x = block.point()
            block.store_point(x.copy_(manifold.projx(x)))
            if (buffer := block.states[0].get("momentum_buffer")) is not None:
                buffer.copy_(manifold.proju(x, buffer))

    def auxiliary(self, param: Tensor) -> Any:
        """A copy of y, the structured stand-in for A x; a tuple for a list of penalties."""
        return self._split_state(param, "auxiliary_key")

    def dual(self, param: Tensor) -> Any:
        """A copy of the multiplier, unscaled and with the paper's sign; a tuple as `auxiliary`."""
        return self._split_state(param, "dual_key")

    def _split_state(self, param: Tensor, which: str) -> Tensor | tuple[Tensor, ...]:
        name = describe(self.param_groups, param)
        group = next(g for g in self.param_groups if any(p is param for p in g["params"]))
        block = self._block(group, param)
        if not block.terms:
            raise ValueError(f"{name} has no penalty, so it has no auxiliary or dual variable")
        values = tuple(
            block.load(getattr(t, which), param.new_zeros(t.shape, dtype=block.dtype)).clone()
            for t in block.terms
        )
        return values if isinstance(group["penalty"], list | tuple) else values[0]

    def kkt(self, closure: Closure | None = None) -> KKTResiduals:
        """The paper's residuals, from the closure's gradient or else the running estimate."""
        if closure is None:
            if not any(self.state.values()):
                raise RuntimeError("before the first step, kkt() needs a closure")
            return self._kkt(from_estimate=True)
        params = self._params()
        with self._evaluator.without_trace(params):
            for param in params:
                param.grad = None
            self._evaluator.here(closure, params)
            return self._kkt(from_estimate=False)

    def _kkt(self, from_estimate: bool) -> KKTResiduals:
        with exact_maths():
            parts = [
                residuals(group, self._block(group, param), from_estimate)
                for group in self.param_groups
                for param in dict.fromkeys(group["params"])
                if param.grad is not None or self.state.get(param)
            ]
        return KKTResiduals(*(math.hypot(*(part[i] for part in parts)) for i in range(3)))

    @torch.no_grad()
    def finalize(self) -> None:
        """Give each penalised parameter y's exact zeros, keeping it on its manifold."""
        points = []
        with exact_maths():
            for group, param in self._penalised():
                point, lost = structured_point(self._block(group, param))
                points.append((param, point))
                if lost:
                    warnings.warn(
                        f"finalize could not keep {lost} zeros or bounds of "
                        f"{describe(self.param_groups, param)} on its manifold, as happens when a "
                        "column of y is empty. Train for longer or lower the penalty.",
                        stacklevel=3,
                    )
        for param, point in points:
            param.copy_(point)

    @contextmanager
    def finalized(self) -> Iterator[None]:
        """`finalize` for the length of a `with` block, to validate or save mid-run."""
        with restored([param for _, param in self._penalised()]):
            self.finalize()
            yield

    def state_dict(self) -> dict[str, Any]:
        # As the first hook, so that the user's hooks see, and have the last word on, the result.
        def pack(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            return _checkpoint.pack(saved, self.param_groups)

        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load our checkpoint or RiemannianSGD's. Penalties and operators stay this optimizer's."""
        # torch would deep-copy the operators and cast float32 state to a half parameter's dtype,
        # so it gets only the plain options, and the rest is put in before the user's hooks run.
        held: list[Any] = []

        def unpack(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            held.extend(_checkpoint.unpack(saved, self.param_groups, self._terms))
            plain = [options | {"penalty": None, "operator": None} for options in held[0]]
            return {"state": {}, "param_groups": plain}

        def complete(_: object) -> None:
            for group, options in zip(self.param_groups, held[0]):
                group.update(penalty=options["penalty"], operator=options["operator"])
            self.state.update(held[1])

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(complete, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_evaluator": self._evaluator}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_plans", defaultdict(Plan))

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _penalised(self) -> list[tuple[Group, Tensor]]:
        return [(g, p) for g in self.param_groups if g["penalty"] is not None for p in g["params"]]

    def _block(self, group: Group, param: Tensor) -> Block:
        with exact_maths():
            return self._plans[id(group["params"])].single(group, param, self.state)

    def _terms(self, group: Group, param: Tensor) -> list[Term]:
        return self._block(group, param).terms
