"""The optimizer: it keeps groups and state, and leaves the maths to the step."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import ParamsT

from ._control import second_look
from ._finalize import holding
from ._finalize.auxiliary import auxiliary, dual, settled
from ._kkt import KKTResiduals, residuals
from ._penalties.terms import Term
from ._plumbing import checkpoint
from ._plumbing.closure import Closure, Evaluator, restored
from ._plumbing.hooks import with_step_hooks
from ._plumbing.options import ParamGroup, describe
from ._plumbing.precision import exact_maths
from ._ranks import zero
from ._ranks.shards import local
from ._ranks.team import align, replica_groups
from ._step import admission, replicas, template
from ._step.checks import Advice
from ._step.closure_step import PAPER_NEEDS_CLOSURE, step_with
from ._step.layout import is_new
from ._step.plan import GroupPlans
from ._step.stabilize import stabilize
from ._step.update import Run, SecondLook, take_step
from ._step.view import View
from ._summary import Summary, row_of
from ._tensors import Group


class MARSADMM(torch.optim.Optimizer):
    """Minimises E[f(x, batch)] + g(A x) over parameters x on their geoopt manifolds.

    The loss holds the smooth part f only. The positional arguments are RiemannianSGD's.

    Args:
        lr: The step size. Left out, it is chosen from the gradients, and `group["lr"]` multiplies
            it. A group with `{"lr": 0.5, "auto_lr": True}` takes half of the chosen step.
        momentum: With `lr`, RiemannianSGD's heavy ball. Left out, the gradients are averaged, and a
            closure's second evaluation corrects the average where that pays.
        decoupled_weight_decay: Shrink the weights by the step size times `weight_decay`, as AdamW
            does, and add nothing to the gradient.
        penalty: g, an object with `prox(u, step)`; or a list of them.
        operator: A, a matrix or a linear callable; or a list with one for each penalty.
        penalty_weight: Multiplies g.
        skip_nonfinite: Skip a step with a NaN or infinite gradient instead of raising.
        model: The module whose running statistics are kept out of a step's extra evaluation. Only
            needed if watching one evaluation cannot find them all.
        maximize: Maximise f - g instead.
        fused: None takes the compiled CPU kernel where it applies, and False never does. True
            sends whatever it does not take through torch.compile.
        replicated: True, or a process group, if its ranks all hold these parameters, as under
            DistributedDataParallel. They are then kept together. False if each has its own.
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
        decoupled_weight_decay: bool = False,
        penalty: Any = None,
        operator: Any = None,
        penalty_weight: float = 1.0,
        skip_nonfinite: bool = False,
        model: nn.Module | None = None,
        maximize: bool = False,
        fused: bool | None = None,
        replicated: Any = None,
    ) -> None:
        defaults = {
            "lr": 1.0 if lr is None else lr,
            "auto_lr": lr is None,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "decoupled_weight_decay": decoupled_weight_decay,
            "nesterov": nesterov,
            "stabilize": stabilize,
            "penalty": penalty,
            "operator": operator,
            "penalty_weight": penalty_weight,
            "skip_nonfinite": skip_nonfinite,
            "maximize": maximize,
            "fused": fused,
            "paper": False,
            "adamw": False,
        }
        if replicated is None and isinstance(model, DistributedDataParallel):
            replicated = model.process_group
        self._replicated = replicas.checked(replicated)
        self._evaluator = Evaluator(model)
        self._start_helpers()
        self._zero_wrapper = zero.find_wrapper()
        super().__init__(params, defaults)

    def _start_helpers(self) -> None:
        # By the identity of a group's list of parameters, which outlives load_state_dict.
        self._plans: defaultdict[int, GroupPlans] = defaultdict(GroupPlans)
        self._advice = Advice()
        self._zero_wrapper = None
        vars(self).setdefault("_replicated", None)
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
        replicated: Any = None,
    ) -> Self:
        """Algorithm 1 of the paper to the letter, with its constants. `step` needs a closure."""
        constants = {"paper": True, "c_rho": c_rho, "c_eta": c_eta, "c_alpha": c_alpha}
        constants |= {"c_beta": c_beta, "beta_1": beta_1}
        return cls._with_rule(
            params,
            constants,
            penalty=penalty,
            operator=operator,
            skip_nonfinite=skip_nonfinite,
            model=model,
            maximize=maximize,
            fused=fused,
            replicated=replicated,
        )

    @classmethod
    def adamw(
        cls,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        decoupled_weight_decay: bool = True,
        penalty: Any = None,
        operator: Any = None,
        penalty_weight: float = 1.0,
        skip_nonfinite: bool = False,
        maximize: bool = False,
        fused: bool | None = None,
        replicated: Any = None,
    ) -> Self:
        """AdamW's step and settings, with manifolds, penalties and exact zeros."""
        return cls._with_rule(
            params,
            {"adamw": True, "betas": betas, "eps": eps},
            lr=lr,
            weight_decay=weight_decay,
            decoupled_weight_decay=decoupled_weight_decay,
            penalty=penalty,
            operator=operator,
            penalty_weight=penalty_weight,
            skip_nonfinite=skip_nonfinite,
            maximize=maximize,
            fused=fused,
            replicated=replicated,
        )

    @classmethod
    def _with_rule(cls, params: ParamsT, constants: Group, **options: Any) -> Self:
        listed: Any = params if isinstance(params, Tensor | set) else list(params)
        if isinstance(listed, list) and listed:  # torch has its own words for the other cases
            groups = listed if isinstance(listed[0], dict) else [{"params": listed}]
            listed = [constants | group for group in groups]
        elif isinstance(listed, set):
            listed = [constants | {"params": list(listed)}]
        self = cls(listed, **options)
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
            admission.check(group, self._view)
        except BaseException:
            self.param_groups.pop()
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._evaluator.note_zero_grad()

    @with_step_hooks
    def step(self, closure: Closure | None = None) -> Any:
        """One iteration. Returns the closure's loss at the point that the step starts from."""
        self.train()
        groups, run = self.param_groups, self._run()
        if self._replicated is None and not self._zero_wrapper:
            self._advice.watch_ranks(groups)
        if closure is not None:
            if self._zero_wrapper and any(map(second_look.applies, groups)):
                raise RuntimeError(zero.CLOSURE_REFUSED)
            loss, taken = step_with(closure, run, self._evaluator)
        elif not self.state and template.is_asked_for(run):
            return template.lay_out(run)
        elif any(group["paper"] for group in groups):
            raise RuntimeError(PAPER_NEEDS_CLOSURE)
        else:
            loss, taken = None, take_step(run, SecondLook())
        if taken:
            for group in groups:
                if group["stabilize"] and group["step"] % group["stabilize"] == 0:
                    stabilize([self._view(group, param) for param in group["params"]])
            torch.clear_autocast_cache()  # its copies of the weights are now out of date
        return loss

    def _run(self) -> Run:
        plans = [self._plans[id(group["params"])] for group in self.param_groups]
        for group, own in zip(self.param_groups, plans):
            own.refresh(group)
        group = replicas.group_of(self._replicated)
        return Run(self.param_groups, plans, self.state, self._advice, group, self._zero_wrapper)

    def kernels(self) -> set[str]:
        """Which of "compiled", "torch.compile" and "tensor" the parameters were last stepped by."""
        found = (own.kernel_of(param) for own in self._plans.values() for param in own.params)
        return {kernel for kernel in found if kernel}

    def summary(self, model: nn.Module | None = None) -> Summary:
        """Each parameter's manifold, kernel, step size, zeros and distance from its manifold.

        The names are the model's, or those that the optimizer was given with `named_parameters()`.
        """
        names = {param: name for name, param in model.named_parameters()} if model else {}
        summary = Summary()
        for index, group in enumerate(self.param_groups):
            given = group.get("param_names") or [
                f"{index}.{i}" for i in range(len(group["params"]))
            ]
            for name, param in zip(given, group["params"]):
                name, kernel = (
                    names.get(param, name),
                    self._plans[id(group["params"])].kernel_of(param),
                )
                with exact_maths():
                    summary[name] = row_of(name, self._view(group, param), kernel)
        return summary

    def stabilize(self) -> None:
        """Project the parameters onto their manifolds, and momentum onto the tangent spaces."""
        self.train()
        stabilize(self._views())

    def auxiliary(self, param: Tensor) -> Any:
        """A copy of y, the structured stand-in for A x; a tuple for a list of penalties."""
        return self._per_term(param, lambda view, term: auxiliary(view, term, settled(view)))

    def dual(self, param: Tensor) -> Any:
        """A copy of the multiplier, unscaled and with the paper's sign; a tuple as `auxiliary`."""
        return self._per_term(param, dual)

    def _per_term(self, param: Tensor, read: Callable[[View, Term], Tensor]) -> Any:
        name = describe(self.param_groups, param)
        group = next(g for g in self.param_groups if any(p is param for p in g["params"]))
        view = self._view(group, param).gathered()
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
        iterates = holding.iterates(self.state)
        with self._evaluator.without_trace(params), restored(list(iterates)):
            holding.write(iterates)
            for param in params:
                param.grad = None
            self._evaluator.here(closure, params)
            return self._kkt(from_estimate=False)

    def _kkt(self, from_estimate: bool) -> KKTResiduals:
        with exact_maths():
            parts = [
                residuals(view.gathered(), from_estimate)
                for view in self._views()
                if view.param.grad is not None or not is_new(view.state)
            ]
        return KKTResiduals(*(math.hypot(*(part[i] for part in parts)) for i in range(3)))

    def finalize(self) -> None:
        """Move to the run's best point: averaged, on the manifolds, and with exact zeros."""
        self.eval()
        group = replicas.group_of(self._replicated)
        align([(local(p.detach()), replica_groups(p, group)) for p in holding.iterates(self.state)])
        holding.release(self.state)
        self._evaluating = self._holding = False

    def eval(self) -> None:
        """As `finalize`, but the optimizer keeps the iterate until `train` or the next step."""
        if self._evaluating:
            return
        self.train()
        holding.hold_final_point(self.param_groups, self._views(), self.state)
        self._evaluating = self._holding = True
        zero.share_parameters(self._zero_wrapper)

    def train(self) -> None:
        """Put the iterate back after `eval`."""
        if not self._holding:
            return
        holding.write(holding.iterates(self.state))
        holding.release(self.state)
        self._evaluating = self._holding = False
        zero.share_parameters(self._zero_wrapper)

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

    def state_dict(self) -> dict[str, Any]:
        # As the first hook, so that the user's hooks see, and have the last word on, the result.
        def pack(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.pack(saved, self.param_groups)

        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load ours, RiemannianSGD's or AdamW's. Penalties and operators stay this optimizer's."""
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
            iterates = holding.iterates(self.state)
            holding.write(iterates)
            self._evaluating, self._holding = False, bool(iterates)

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(complete, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: vars(self)[name] for name in ("_evaluator", "_evaluating", "_holding")}
        if isinstance(self._replicated, bool):  # a process group cannot be pickled
            own["_replicated"] = self._replicated
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [ParamGroup(checkpoint.upgraded(group)) for group in self.param_groups]
        if "_plans" not in vars(self):  # unpickled, perhaps from an earlier release
            self.defaults = checkpoint.UNSAID | self.defaults
            self._start_helpers()

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _views(self) -> list[View]:
        return [self._view(g, p) for g in self.param_groups for p in dict.fromkeys(g["params"])]

    def _view(self, group: Group, param: Tensor) -> View:
        with exact_maths():
            cache = self._plans[id(group["params"])].terms
            return View(group, param, self.state.get(param, {}), cache)

    def _terms(self, group: Group, param: Tensor) -> list[Term]:
        return self._view(group, param).terms
