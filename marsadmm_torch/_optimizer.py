"""The optimizer: it keeps groups and state, and leaves the maths to the step."""

import math
from collections import OrderedDict
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import ParamsT

from ._checkpoint import packing
from ._checkpoint.distributed import adapt_torch
from ._finalize.auxiliary import auxiliary, dual
from ._finalize.centre import settled, travels_of
from ._finalize.choice import Judge
from ._finalize.owner import held_iterates
from ._finalize.weights import Phase, Weights
from ._kkt import KKTResiduals, residuals
from ._options import ParamGroup, check_keys, check_values, describe
from ._penalties.terms import Term
from ._ranks.shards import write
from ._rules import PAPER
from ._rules.averages import is_travelling
from ._runtime.hooks import untraced, with_step_hooks
from ._runtime.precision import exact_maths
from ._runtime.restoring import restored
from ._runtime.warn import warn
from ._step import template
from ._step.closure_step import PAPER_NEEDS_CLOSURE, step_with
from ._step.evaluator import Closure, Evaluator
from ._step.plan import Plan
from ._step.stabilize import stabilize
from ._step.update import take_step
from ._step.view import View, is_new
from ._summary import Summary, row_of
from ._tensors import Group


class MARSADMM(torch.optim.Optimizer):
    """Minimises E[f(x, batch)] + g(A x) over parameters x on their geoopt manifolds.

    The loss holds the smooth part f only. The positional arguments are RiemannianSGD's.

    Args:
        params: Parameters, or dicts of them with options of their own.
        lr: The step size. Left out, it is chosen from the gradients, and `group["lr"]` multiplies
            it. A group with `{"lr": 0.5, "auto_lr": True}` takes half of the chosen step.
        momentum: With `lr`, RiemannianSGD's heavy ball. Left out, the gradients are averaged, and a
            closure's second evaluation corrects the average where that pays.
        dampening, weight_decay, nesterov, stabilize: As in RiemannianSGD.
        decoupled_weight_decay: Shrink the weights by the step size times `weight_decay`, as AdamW
            does, and add nothing to the gradient.
        penalty: g, an object with `prox(u, step)`; or a list of them.
        operator: A, a matrix or any differentiable function; or a list with one for each penalty.
        penalty_weight: Multiplies g.
        penalty_only: There is no smooth part, so the penalties alone move a parameter whose
            gradient is None. Otherwise such a parameter stays where it is.
        skip_nonfinite: Skip a step with a NaN or infinite gradient instead of raising.
        model: The module whose running statistics are kept out of a step's extra evaluation. Only
            needed if watching one evaluation cannot find them all.
        maximize: Maximise f - g instead.
        fused: None takes the compiled CPU kernel where it applies, and False never does. True
            sends whatever it does not take through torch.compile.
        replicated: True, or a process group, if its ranks all hold these parameters, as under
            DistributedDataParallel. They are then kept together. False if each has its own.

    Example:
        >>> optimizer = MARSADMM(model.parameters(), penalty=L1(0.01))
        >>> model(batch).square().mean().backward()
        >>> optimizer.step()
        >>> optimizer.finalize()  # at the end: exact zeros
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
        penalty_only: bool = False,
        skip_nonfinite: bool = False,
        model: nn.Module | None = None,
        maximize: bool = False,
        fused: bool | None = None,
        replicated: Any = None,
    ) -> None:
        defaults: Group = {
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
        if penalty_only:  # a distributed checkpoint must have each key that a group has
            defaults["penalty_only"] = penalty_only
        if replicated is None and isinstance(model, DistributedDataParallel):
            replicated = model.process_group
        self._evaluator, self._weights, self._plan = (
            Evaluator(model),
            Weights(),
            Plan(replicated, model),
        )
        self._plan.peers.on_zero_load = self._weights.note_load
        super().__init__(params, defaults)
        self._plan.is_built = True
        self._plan.peers.watch_for_ddp(self._params())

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
        penalty_only: bool = False,
        skip_nonfinite: bool = False,
        model: nn.Module | None = None,
        maximize: bool = False,
        fused: bool | None = None,
        replicated: Any = None,
    ) -> Self:
        """Algorithm 1 of the paper to the letter, with its constants. `step` needs a closure.

        Args:
            c_rho: Scales the ADMM penalty parameter.
            c_eta: Scales the step size.
            c_alpha: Scales the weight of a new gradient in the estimate.
            c_beta: Scales the largest dual step.
            beta_1: The first dual step.
            The others are `MARSADMM`'s.

        Example:
            >>> optimizer = MARSADMM.paper([model.weight], L1(0.1))
        """
        constants = {"paper": True, "c_rho": c_rho, "c_eta": c_eta, "c_alpha": c_alpha}
        constants |= {"c_beta": c_beta, "beta_1": beta_1}
        return cls._with_rule(
            params,
            constants,
            penalty=penalty,
            operator=operator,
            penalty_only=penalty_only,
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
        stabilize: int | None = None,
        lr_per_point: bool = False,
        decoupled_weight_decay: bool = True,
        penalty: Any = None,
        operator: Any = None,
        penalty_weight: float = 1.0,
        penalty_only: bool = False,
        skip_nonfinite: bool = False,
        maximize: bool = False,
        fused: bool | None = None,
        replicated: Any = None,
    ) -> Self:
        """AdamW's step and settings, with manifolds, penalties and exact zeros.

        Args:
            lr: The step size of an entry, on a manifold too.
            betas, eps, weight_decay: As in torch.optim.AdamW.
            lr_per_point: On a manifold, `lr` is the length of a whole point's step instead, as it
                is in geoopt's RiemannianAdam.
            The others are `MARSADMM`'s.

        Example:
            >>> optimizer = MARSADMM.adamw(model.parameters(), 1e-3, penalty=Sparsity(0.5))
        """
        constants = {"adamw": True, "betas": betas, "eps": eps, "lr_per_point": lr_per_point}
        return cls._with_rule(
            params,
            constants,
            lr=lr,
            stabilize=stabilize,
            weight_decay=weight_decay,
            decoupled_weight_decay=decoupled_weight_decay,
            penalty=penalty,
            operator=operator,
            penalty_weight=penalty_weight,
            penalty_only=penalty_only,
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
        """Add parameters in mid-run, with options of their own.

        Args:
            param_group: "params", and any of the optimizer's options. "lr" is an absolute step
                size, unless "auto_lr" is True: then it multiplies the automatic one.

        Example:
            >>> optimizer.add_param_group({"params": extra, "lr": 0.1, "auto_lr": True})
        """
        group, plan = ParamGroup(param_group), self._plan
        bare = group.get("lr") is not None and "auto_lr" not in group
        unclear = bare and plan.is_built and self.defaults["auto_lr"] and not self.defaults["paper"]
        if unclear:
            group["auto_lr"] = plan.late_lr_multiplies
        if "lr" in group:
            group.setdefault("auto_lr", group["lr"] is None)
            group["lr"] = 1.0 if group["lr"] is None else group["lr"]
        if "penalty" in group and group["penalty"] is None:
            group.setdefault("operator", None)
        for key, value in packing.RUNNING.items():
            group.setdefault(key, value)
        super().add_param_group(group)
        try:
            check_keys(group)
            check_values(group)
            group.setdefault("stepped_weight", float(group["penalty_weight"]))
            plan.follow(self.param_groups, only_last=True)
            if unclear and not plan.late_lr_multiplies:
                warn(
                    f"this group's lr={float(group['lr']):g} is an absolute step size, while the "
                    "optimizer's own lr multiplies an automatic one. For a multiple of the "
                    'automatic step add "auto_lr": True, and for an absolute one "auto_lr": False.'
                )
        except BaseException:
            self.param_groups.pop()
            del plan.groups[len(self.param_groups) :]
            raise

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, or with `set_to_none=False` fill them with zeros.

        Example:
            >>> optimizer.zero_grad()
        """
        super().zero_grad(set_to_none)
        self._evaluator.note_zero_grad()

    @with_step_hooks
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. Returns the closure's loss at the point that the step starts from.

        Args:
            closure: Zeroes the gradients, computes the loss, calls backward and returns the loss.
                It may be called twice. Only `MARSADMM.paper` needs one.

        Example:
            >>> model(batch).square().mean().backward()
            >>> optimizer.step()
        """
        plan, states = self._plan, self.state
        plan.follow(self.param_groups)
        if plan.peers.searched:
            plan.peers.check_before_step()
        if closure is None and not states and template.is_asked_for(plan):
            adapt_torch()
            return template.lay_out(plan, states)
        if self._weights.phase is not Phase.ITERATE:
            self._weights.to_iterate(plan, states)
        if closure is not None:
            loss, taken = step_with(closure, plan, states, self._evaluator)
        elif [own for own in plan.groups if own.rule is PAPER and not own.options.penalty_only]:
            raise RuntimeError(PAPER_NEEDS_CLOSURE)
        else:
            loss, taken = None, take_step(plan, states)
        if taken:
            for own in plan.groups:
                group = own.options.group
                if group["stabilize"] and group["step"] % group["stabilize"] == 0:
                    with plan.own_writes():
                        stabilize(own.views(states))
            torch.clear_autocast_cache()  # its copies of the weights are now out of date
        return loss

    def _current_plan(self) -> Plan:
        self._plan.follow(self.param_groups)
        return self._plan

    def kernels(self) -> set[str]:
        """Which of "compiled", "torch.compile" and "tensor" the parameters were last stepped by.

        Example:
            >>> optimizer.kernels()
        """
        return {own.kernel for group in self._plan.groups for own in group.slots if own.kernel}

    def summary(self, model: nn.Module | None = None) -> Summary:
        """Each parameter's manifold, kernel, step size, zeros and distance from its manifold.

        The names are the model's, or those that the optimizer was given with `named_parameters()`.

        Args:
            model: The module that the parameters belong to.

        Example:
            >>> print(optimizer.summary(model))
        """
        names = {param: name for name, param in model.named_parameters()} if model else {}
        summary, plan = Summary(), self._current_plan()
        for index, (group, own) in enumerate(zip(self.param_groups, plan.groups)):
            kernels = {slot.param: slot.kernel for slot in own.slots}
            numbered = (f"{index}.{i}" for i in range(len(group["params"])))
            for given, param in zip(group.get("param_names") or numbered, group["params"]):
                name = names.get(param, given)
                view = own.view(group, param, self.state.get(param, {}))
                with exact_maths():
                    summary[name] = row_of(name, view, kernels[param])
        return summary

    @untraced
    def stabilize(self) -> None:
        """Project the parameters onto their manifolds, and momentum onto the tangent spaces.

        Example:
            >>> torch.nn.init.normal_(model.weight)
            >>> optimizer.stabilize()
        """
        self.train()
        with self._plan.own_writes():
            stabilize(self._views())
        self._plan.peers.reshard()

    def auxiliary(self, param: Tensor) -> Any:
        """A copy of y, the structured stand-in for A x; a tuple for a list of penalties.

        Args:
            param: A parameter that has a penalty.

        Example:
            >>> sparse = optimizer.auxiliary(model.weight)
        """
        averaged = False if is_travelling(travels_of(self._views())) else None

        def read(view: View, term: Term) -> Tensor:
            view.averaged = averaged
            return auxiliary(view, term, settled(view))

        return self._per_term(param, read)

    def dual(self, param: Tensor) -> Any:
        """A copy of the multiplier, unscaled and with the paper's sign; a tuple as `auxiliary`.

        Args:
            param: A parameter that has a penalty.

        Example:
            >>> multiplier = optimizer.dual(model.weight)
        """
        return self._per_term(param, dual)

    def _per_term(self, param: Tensor, read: Callable[[View, Term], Tensor]) -> Any:
        name = describe(self.param_groups, param)
        view = self._view(param).as_stepped().gathered()
        if not view.terms:
            raise ValueError(f"{name} has no penalty, so it has no auxiliary or dual variable")
        with exact_maths():
            values = tuple(read(view, term).clone() for term in view.terms)
        return values if isinstance(view.group["penalty"], list | tuple) else values[0]

    @untraced
    def kkt(self, closure: Closure | None = None) -> KKTResiduals:
        """The paper's residuals, from the closure's gradient or else the running estimate.

        Args:
            closure: As for `step`. One over all the data gives a sharp test.

        Example:
            >>> converged = max(optimizer.kkt()) < 1e-3
        """
        if closure is None:
            if all(map(is_new, self.state.values())):
                raise RuntimeError("before the first step, kkt() needs a closure")
            return self._kkt(from_estimate=True)
        params, iterates = self._params(), held_iterates(self.state)
        with (
            self._plan.own_writes(),
            self._evaluator.without_trace(params),
            restored(list(iterates)),
        ):
            write(iterates)
            self._current_plan().peers.reshard()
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

    @untraced
    def finalize(self, closure: Closure | None = None) -> None:
        """End the run: the weights are averaged, put on their manifolds and given exact zeros.

        Args:
            closure: Returns a loss to judge the weights by, and need not call backward. The better
                of the averaged and the last weights is then taken, and a warning says if it is
                over 5% worse than the weights of the last step.

        Example:
            >>> optimizer.finalize(lambda: model(batch).square().mean())
            >>> weights = model.state_dict()
        """
        self._weights.keep_final(self._current_plan(), self.state, self._judge(closure))

    @untraced
    def eval(self, closure: Closure | None = None) -> None:
        """As `finalize`, but the optimizer keeps the training weights until `train` or a step.

        Args:
            closure: As for `finalize`.

        Example:
            >>> optimizer.eval()
            >>> loss = model(batch).square().mean()
            >>> optimizer.train()
        """
        judge = self._judge(closure)
        self._weights.to_final(self._current_plan(), self.state, judge, trust_versions=True)

    def _judge(self, closure: Closure | None) -> Judge | None:
        if not (closure is None or callable(closure)):
            raise TypeError(f"closure must be a function that returns a loss, got {closure!r}")
        return None if closure is None else Judge(closure, self._evaluator)

    @untraced
    def train(self) -> None:
        """Put the training weights back after `eval`. Weights that you have loaded since stay.

        Example:
            >>> optimizer.train()
        """
        if self._weights.phase is not Phase.ITERATE:
            self._weights.to_iterate(self._current_plan(), self.state)

    @untraced
    def finalized(self, closure: Closure | None = None) -> AbstractContextManager[None]:
        """`eval` for the length of a `with` block, which always puts the training weights back.

        Args:
            closure: As for `finalize`.

        Example:
            >>> with optimizer.finalized():
            ...     loss = model(batch).square().mean()
        """
        return self._weights.lent(self._current_plan(), self.state, self._judge(closure))

    def state_dict(self) -> dict[str, Any]:
        """The state and options, without penalties and operators.

        Example:
            >>> saved = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        """

        # As the first hook, so that the user's hooks see, and have the last word on, the result.
        def pack(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            states = template.saved_states(self._current_plan(), self.state)
            found = OrderedDict(packing.pack(saved, self.param_groups, states))
            # Beside the entries, as a module's is: validating must not change what a run has saved.
            found._metadata = self._weights.offered.saved()  # type: ignore[attr-defined]
            return found

        adapt_torch()
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load ours, one of geoopt's or AdamW's. Penalties and operators stay this optimizer's.

        Args:
            state_dict: What such an optimizer's `state_dict()` returned.

        Example:
            >>> optimizer.load_state_dict(optimizer.state_dict())
        """
        # torch would deep-copy the operators and cast float32 state to a half parameter's dtype,
        # so it gets only the plain options, and the rest is put in before the user's hooks run.
        found: list[packing.Unpacked] = []

        def unpack(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            terms = {view.param: view.terms for view in self._views()}
            found.append(packing.unpack(saved, self.param_groups, terms))
            plain = [options | {"penalty": None, "operator": None} for options in found[0].options]
            return {"state": {}, "param_groups": plain}

        def complete(_: object) -> None:
            for group, options in zip(self.param_groups, found[0].options):
                group.update(penalty=options["penalty"], operator=options["operator"])
            self.state.update(found[0].states)
            self._current_plan().after_load(found[0].patterns)
            self._weights.offered.load(getattr(state_dict, "_metadata", {}))
            self._weights.after_load(self._current_plan(), self.state)

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(complete, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own: dict[str, Any] = {"_evaluator": self._evaluator, "_weights": self._weights}
        own["_stepped_penalties"] = [group.stepped_penalties for group in self._plan.groups]
        if isinstance(replicated := self._plan.peers.replicated, bool):  # no group can be pickled
            own["_replicated"] = replicated
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        replicated, evaluating = state.pop("_replicated", None), state.pop("_evaluating", False)
        penalties, last_steps = state.pop("_stepped_penalties", []), state.pop("_last_steps", ())
        super().__setstate__(state)
        self.param_groups = [ParamGroup(packing.upgraded(own)) for own in self.param_groups]
        if not hasattr(self, "_plan"):  # unpickled, perhaps from an earlier release
            self.defaults, self._plan = packing.UNSAID | self.defaults, Plan(replicated)
            self._plan.is_built = True
            for group, last in zip(self.param_groups, last_steps):  # release 0.5
                penalties.append(last.penalties if last else ())
                group["stepped_weight"] = last.weight if last else group["stepped_weight"]
            self._plan.resume(self.param_groups, penalties)
            if not hasattr(self, "_weights"):
                self._weights = Weights()
                self._weights.phase = Phase.FINAL if evaluating else Phase.LOADED
            self._weights.after_unpickling(self.state)

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _views(self) -> list[View]:
        return self._current_plan().views(self.state)

    def _view(self, param: Tensor) -> View:
        own = next(g for g in self._current_plan().groups if any(s.param is param for s in g.slots))
        return own.view(own.options.group, param, self.state.get(param, {}))
