"""The optimizer: it keeps groups and state, and leaves the maths to the step."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from ._control import second_look
from ._finalize.auxiliary import auxiliary, dual, settled
from ._finalize.point import has_work, structured_point
from ._geometry import manifold_of
from ._kkt import KKTResiduals, residuals
from ._penalties.room import check_room
from ._penalties.terms import Term
from ._plumbing import checkpoint, sharding
from ._plumbing.closure import Closure, Evaluator, restored
from ._plumbing.hooks import with_step_hooks
from ._plumbing.options import ParamGroup, check_keys, check_parameter, check_values, describe
from ._plumbing.precision import exact_maths
from ._plumbing.warn import warn
from ._step.checks import Advice
from ._step.layout import is_new
from ._step.plan import Plan
from ._step.update import Update
from ._step.view import View, held
from ._tensors import Group, State, working_dtype


class MARSADMM(torch.optim.Optimizer):
    """Minimises E[f(x, batch)] + g(A x) over parameters x on their geoopt manifolds.

    The loss holds the smooth part f only. The positional arguments are RiemannianSGD's.

    Args:
        lr: The step size. Left out, it is chosen from the gradients, and `group["lr"]` multiplies
            it. A group with `{"lr": 0.5, "auto_lr": True}` takes half of the chosen step.
        momentum: With `lr`, RiemannianSGD's heavy ball. Left out, the gradients are averaged, and a
            closure's second evaluation corrects the average where that pays.
        penalty: g, an object with `prox(u, step)`; or a list of them.
        operator: A, a matrix or a linear callable; or a list with one for each penalty.
        penalty_weight: Multiplies g.
        skip_nonfinite: Skip a step with a NaN or infinite gradient instead of raising.
        model: The module whose running statistics are kept out of a step's extra evaluation. Only
            needed if watching one evaluation cannot find them all.
        maximize: Maximise f - g instead.
        fused: None takes the compiled CPU kernel where it applies, and False never does. True
            sends whatever it does not take through torch.compile.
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
        maximize: bool = False,
        fused: bool | None = None,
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
            "maximize": maximize,
            "fused": fused,
            "paper": False,
        }
        self._evaluator = Evaluator(model)
        self._start_helpers()
        self._zero_wrapper = sharding.find_wrapper()
        super().__init__(params, defaults)

    def _start_helpers(self) -> None:
        # By the identity of a group's list of parameters, which outlives load_state_dict.
        self._plans: defaultdict[int, Plan] = defaultdict(Plan)
        self._advice = Advice()
        self._zero_wrapper = None
        vars(self).setdefault("_evaluating", False)  # the parameters hold the finalised point
        vars(self).setdefault("_holding", False)  # the state may hold iterates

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
        maximize: bool = False,
        fused: bool | None = None,
    ) -> Self:
        """Algorithm 1 of the paper to the letter, with its constants. `step` needs a closure."""
        constants = {"paper": True, "c_rho": c_rho, "c_eta": c_eta, "c_alpha": c_alpha}
        constants |= {"c_beta": c_beta, "beta_1": beta_1}
        listed: Any = params if isinstance(params, Tensor | set) else list(params)
        if isinstance(listed, list) and listed:  # torch has its own words for the other cases
            groups = listed if isinstance(listed[0], dict) else [{"params": listed}]
            listed = [constants | group for group in groups]
        elif isinstance(listed, set):
            listed = [constants | {"params": list(listed)}]
        self = cls(
            listed,
            penalty=penalty,
            operator=operator,
            skip_nonfinite=skip_nonfinite,
            model=model,
            maximize=maximize,
            fused=fused,
        )
        self.defaults.update(constants)
        return self

    def add_param_group(self, param_group: Group) -> None:
        group = ParamGroup(param_group)
        if "lr" in group:
            group.setdefault("auto_lr", group["lr"] is None)
            group["lr"] = 1.0 if group["lr"] is None else group["lr"]
        if "penalty" in group and group["penalty"] is None:
            group.setdefault("operator", None)
        for key, value in checkpoint.RUNNING.items():
            group.setdefault(key, value)
        super().add_param_group(group)
        try:
            check_keys(group)
            check_values(group)
            for param in group["params"]:
                check_parameter(param)
                view = self._view(group, param)
                for term in view.terms:
                    if term.is_count and term.is_direct:
                        check_room(term.penalty, param.shape, view.geometry)
        except BaseException:
            self.param_groups.pop()
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._evaluator.note_zero_grad()

    @with_step_hooks
    def step(self, closure: Closure | None = None) -> Any:
        """One iteration. Returns the closure's loss at the point that the step starts from."""
        if self._holding:
            self.train()
        plans, paper = [], False
        for group in self.param_groups:
            plans.append(plan := self._plans[id(group["params"])])
            plan.refresh(group)
            paper |= group["paper"]
        update = Update(self.param_groups, self.state, plans, self._advice)
        if closure is not None:
            return self._step_with(closure, update)
        if not self.state and self._is_dry_run():
            update.lay_out()
        elif paper:
            raise RuntimeError(_PAPER_NEEDS_CLOSURE)
        elif update.run({}, [], remember=False):
            self._after_step()
        return None

    def _step_with(self, closure: Closure, update: Update) -> Any:
        groups, params = self.param_groups, self._params()
        recursive = [group for group in groups if group["momentum"] is None]
        if recursive and self._zero_wrapper:
            raise RuntimeError(sharding.CLOSURE_REFUSED)
        previous = {
            param: point
            for param, state in self.state.items()
            if (point := held(state, "previous")) is not None and not is_new(state)
        }
        earlier: dict[Tensor, Tensor] = {}
        carried: list[Tensor] = []
        # The current point comes last, so that what the closure logs or keeps is of that point.
        if previous and any(_wants_second_look(group, 1) for group in recursive):
            earlier, carried = self._evaluator.at_previous(closure, params, previous)
        loss, evaluated = self._evaluator.here(closure, params)
        if not evaluated and any(group["paper"] for group in groups):
            if any(param.grad is not None for param in params):
                raise RuntimeError(_PAPER_NEEDS_CLOSURE)
            return loss
        # Whether a probe leads to trust is known only afterwards, so its point is kept in case.
        remember = evaluated and any(
            _wants_second_look(g, 1) or _wants_second_look(g, 2) for g in recursive
        )
        if update.run(earlier if evaluated else {}, carried, remember):
            for param, point in previous.items():
                if param.grad is None and update.members:  # it sat this step out
                    self.state[param]["previous"] = remember and point.copy_(param.detach())
            self._after_step()
        return loss

    def _is_dry_run(self) -> bool:
        """torch.distributed.checkpoint has a new optimizer lay out its state by such a step."""
        if any(group["lr"] for group in self.param_groups):
            return False
        gradients = [param.grad for param in self._params() if param.grad is not None]
        return bool(gradients) and not any(g.to_dense().any() for g in gradients)

    def _after_step(self) -> None:
        for group in self.param_groups:
            if group["stabilize"] and group["step"] % group["stabilize"] == 0:
                with exact_maths():
                    self._stabilize(group)
        torch.clear_autocast_cache()  # its copies of the weights are now out of date

    def kernels(self) -> set[str]:
        """Which of "compiled", "torch.compile" and "tensor" the parameters were last stepped by."""
        members = [member for plan in self._plans.values() for member in plan.members]
        return {member.kernel for member in members if member.kernel}

    def stabilize(self) -> None:
        """Project the parameters onto their manifolds, and momentum onto the tangent spaces."""
        self.train()
        with exact_maths():
            for group in self.param_groups:
                self._stabilize(group)

    def _stabilize(self, group: Group) -> None:
        for param in group["params"]:
            view, manifold = self._view(group, param), manifold_of(param)
            x = manifold.projx(view.point())
            param.copy_(x)
            if "master" in view.state:
                view.state["master"] = x
            if (buffer := view.state.get("momentum_buffer")) is not None:
                buffer.copy_(manifold.proju(x, buffer))

    def auxiliary(self, param: Tensor) -> Any:
        """A copy of y, the structured stand-in for A x; a tuple for a list of penalties."""
        return self._per_term(param, lambda view, term: auxiliary(view, term, settled(view)))

    def dual(self, param: Tensor) -> Any:
        """A copy of the multiplier, unscaled and with the paper's sign; a tuple as `auxiliary`."""
        return self._per_term(param, dual)

    def _per_term(self, param: Tensor, read: Callable[[View, Term], Tensor]) -> Any:
        name = describe(self.param_groups, param)
        group = next(g for g in self.param_groups if any(p is param for p in g["params"]))
        view = self._view(group, param)
        if not view.terms:
            raise ValueError(f"{name} has no penalty, so it has no auxiliary or dual variable")
        with exact_maths():
            values = tuple(read(view, term).clone() for term in view.terms)
        return values if isinstance(group["penalty"], list | tuple) else values[0]

    def kkt(self, closure: Closure | None = None) -> KKTResiduals:
        """The paper's residuals, from the closure's gradient or else the running estimate."""
        if closure is None:
            if all(map(is_new, self.state.values())):
                raise RuntimeError("before the first step, kkt() needs a closure")
            return self._kkt(from_estimate=True)
        params = self._params()
        iterates = self._iterates()
        with self._evaluator.without_trace(params), restored(list(iterates)):
            _write(iterates)
            for param in params:
                param.grad = None
            self._evaluator.here(closure, params)
            return self._kkt(from_estimate=False)

    def _kkt(self, from_estimate: bool) -> KKTResiduals:
        with exact_maths():
            parts = [
                residuals(view, from_estimate)
                for view in self._views()
                if view.param.grad is not None or not is_new(view.state)
            ]
        return KKTResiduals(*(math.hypot(*(part[i] for part in parts)) for i in range(3)))

    def finalize(self) -> None:
        """Move to the run's best point: averaged, on the manifolds, and with exact zeros."""
        self.eval()
        for state in self.state.values():
            if "iterate" in state:
                state["iterate"] = False
        self._evaluating = self._holding = False

    def eval(self) -> None:
        """As `finalize`, but the optimizer keeps the iterate until `train` or the next step."""
        if self._evaluating:
            return
        self.train()
        with exact_maths():
            finals = {v.param: structured_point(v) for v in self._views() if has_work(v)}
        for param, final in finals.items():
            if final.lost:
                warn(
                    f"finalize could not keep {final.lost} zeros or bounds of "
                    f"{describe(self.param_groups, param)} on its manifold: {final.cause}. "
                    "Train for longer or lower the penalty."
                )
        for param in finals:
            self.state[param]["iterate"] = param.detach().to(working_dtype(param), copy=True)
        self._evaluating = self._holding = True
        _write({param: final.point for param, final in finals.items()})
        sharding.share_parameters(self._zero_wrapper)

    def train(self) -> None:
        """Put the iterate back after `eval`."""
        if not self._holding:
            return
        iterates = self._iterates()
        _write(iterates)
        for param in iterates:
            self.state[param]["iterate"] = False
            if self.state[param].keys() == {"iterate"}:
                del self.state[param]
        self._evaluating = self._holding = False
        sharding.share_parameters(self._zero_wrapper)

    @contextmanager
    def finalized(self) -> Iterator[None]:
        """`eval` for the length of a `with` block, to validate or save mid-run."""
        was_evaluating = self._evaluating
        self.eval()
        try:
            yield
        finally:
            if not was_evaluating:
                self.train()

    def _iterates(self) -> dict[Tensor, Tensor]:
        found = {
            param: held(state, "iterate")
            for param, state in self.state.items()
            if not _is_template(state)
        }
        return {param: iterate for param, iterate in found.items() if iterate is not None}

    def state_dict(self) -> dict[str, Any]:
        # As the first hook, so that the user's hooks see, and have the last word on, the result.
        def pack(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.pack(saved, self.param_groups)

        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load our checkpoint or RiemannianSGD's. Penalties and operators stay this optimizer's."""
        # torch would deep-copy the operators and cast float32 state to a half parameter's dtype,
        # so it gets only the plain options, and the rest is put in before the user's hooks run.
        found: list[Any] = []

        def unpack(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            found.extend(checkpoint.unpack(saved, self.param_groups, self._terms))
            plain = [options | {"penalty": None, "operator": None} for options in found[0]]
            return {"state": {}, "param_groups": plain}

        def complete(_: object) -> None:
            for group, options in zip(self.param_groups, found[0]):
                group.update(penalty=options["penalty"], operator=options["operator"])
            self.state.update(found[1])
            # A checkpoint from eval() resumes from its iterate. That stays held until the next
            # step, in case the model's finalised weights are loaded after this.
            iterates = self._iterates()
            _write(iterates)
            self._evaluating, self._holding = False, bool(iterates)

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(complete, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: vars(self)[name] for name in ("_evaluator", "_evaluating", "_holding")}
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [ParamGroup(checkpoint.upgraded(group)) for group in self.param_groups]
        if "_plans" not in vars(self):  # unpickled, perhaps from release 0.1
            self.defaults = {"maximize": False, "fused": None} | self.defaults
            self._start_helpers()

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _views(self) -> list[View]:
        return [self._view(g, p) for g in self.param_groups for p in dict.fromkeys(g["params"])]

    def _view(self, group: Group, param: Tensor) -> View:
        with exact_maths():
            cache = self._plans[id(group["params"])].cache
            return View(group, param, self.state.get(param, {}), cache)

    def _terms(self, group: Group, param: Tensor) -> list[Term]:
        return self._view(group, param).terms


_PAPER_NEEDS_CLOSURE = (
    "MARSADMM.paper needs step(closure), with backward in the closure: it takes each batch's "
    "gradient at the current and at the previous point"
)


def _wants_second_look(group: Group, steps_ahead: int) -> bool:
    return group["paper"] or second_look.is_due(group["step"] + steps_ahead, group["trust"])


def _is_template(state: State) -> bool:
    return state.get("count") == 0


def _write(values: dict[Tensor, Tensor]) -> None:
    for param, value in values.items():
        param.detach().copy_(value)
    torch.clear_autocast_cache()
