"""Turns a parameter and its state into a job, and the finished job back into both."""

import math
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._geometry import geometry_of
from .._kernels import compiled
from .._kernels.job import Job
from .._plumbing.options import check_parameter
from .._records import Facts, Tensors, record
from .._tensors import State, working_dtype
from . import layout, rows, travel
from .view import held, working_point

if TYPE_CHECKING:
    from .plan import Plan


class Member(Job):
    """Nothing changes before the kernel runs: new state waits in `state` until `commit`."""

    def __init__(self, param: Tensor, plan: "Plan") -> None:
        self.param, self.plan = param, plan
        self.state: State = {}
        self.live: State | None = None  # the optimizer's own dict
        self.direct = False  # the compiled kernel works on the very tensors, and they were in order
        self.rows: Tensor | None = None
        self.kernel = ""
        self._kind: object = None
        self._left: State = {}
        self.estimator = plan.rule.estimator
        self._written = (*plan.rule.progress._fields, *layout.REPORTED, "previous")
        self.read_progress = itemgetter(*plan.rule.progress._fields)

    def load_quickly(self, live: State | None, gradient: Tensor) -> bool:
        """The usual case. The compiled kernel itself notices a tensor that has been replaced."""
        if not (self.direct and live is self.live and live is not None):
            return False
        if getattr(self.param, "manifold", None) is not self._manifold:
            return False
        try:
            found = [key and live[key] for key in self._keys]
            if self._has_count and layout.support_is_due(live):
                return False
            self.travel_is_due = self.plan.rule.scaled and travel.is_due(live)
            if self.travel_is_due and (
                live["points"] <= 1 or live["start"] is not self._left["start"]
            ):
                return False
        except KeyError:
            return False
        self.state, self.is_new = live, False
        split = ((found[3],), (found[4],), (found[5],)) if self.terms else ((), (), ())
        self.tensors = record(Tensors, (self.param, gradient, None, None, *found[:3], *split))
        return True

    def load(self, live: State | None, gradient: Tensor, earlier: Tensor | None) -> None:
        """Any case. Raises ValueError or RuntimeError with what is wrong with the parameter."""
        param, self.direct, self.rows = self.param, False, None
        self._fit()
        if gradient.layout is not torch.strided:
            if self._obstacle:
                raise RuntimeError(
                    f"it has a sparse gradient, but {self._obstacle}; for nn.Embedding, set "
                    "sparse=False"
                )
            (self.rows, gradient), earlier = rows.touched(gradient), None
        elif gradient.shape != param.shape:
            raise ValueError(f"its gradient has shape {tuple(gradient.shape)}")
        state = self.state = self._next_state(live)
        x = working_point(self._part(param.detach()), self._part(state.get("master")))
        x = self._choose_kernel(x)
        self.travel_is_due = self.plan.rule.scaled and self.rows is None and travel.is_due(state)
        previous = None if earlier is None else held(state, "previous")
        given: list[Any] = [gradient, None if previous is None else earlier, previous]
        given = [t if t is None or t.dtype is x.dtype else t.to(x) for t in given]
        found: list[Any] = [key and self._part(state[key]) for key in self._keys]
        count = len(self.terms)
        if self._has_count and (self.rows is not None or layout.support_is_due(state)):
            for index, term in enumerate(self.terms, start=3 + count):
                if term.is_count:
                    found[index + count] = layout.next_support(
                        term, state, x, found[index], self.geometry
                    )
        if self.form:
            given, found = ([layout.laid_like(t, x) for t in part] for part in (given, found))
            state.update((key, float(state[key])) for key in layout.REPORTED)
        if self.rows is None:
            state.update((key, tensor) for key, tensor in zip(self._keys, found) if key)
        split = [tuple(found[3 + i * count :][:count]) for i in range(3)]
        self.tensors = record(Tensors, (x, *given, *found[:3], *split))
        self.in_place = (
            self.rows is None and x.dtype is param.dtype and x.stride() == param.stride()
        )
        self.direct = bool(self.form) and self.in_place and gradient.stride() == x.stride()
        self.l1_weight = self.terms[0].l1_weight() or 0.0 if self.terms else 0.0
        self.facts = self._facts(x.numel())

    def _next_state(self, live: State | None) -> State:
        """A copy of the live state, brought in line unless it is just as the last step left it."""
        self.live, self.is_new = live, layout.is_new(live or {})
        if live and not self.is_new and live.keys() == self._left.keys():
            keys = (*filter(None, self._keys), "previous", "master", "start")
            if all(live.get(key) is self._left.get(key) for key in keys):
                return live.copy()
        plan = self.plan
        return layout.completed(
            live or {}, self.param, plan.group, plan.rule, self.geometry, self.terms
        )

    def commit(self, states: dict[Tensor, State], previous: Tensor | bool) -> None:
        """After the kernel has updated `tensors`."""
        state, t = self.state, self.tensors
        del self.tensors  # or the gradient would outlive zero_grad
        state.update(zip(self._written, (*self.progress, *self.report, previous)))

        if state is self.live:
            return
        state["by_rows"] = self.rows is not None
        if self.rows is not None:
            compiled.put_rows(self.param, self.rows, t.x)
            parts = [*t[4:7], *t.auxiliaries, *t.duals, *t.supports, t.x]
            for key, part in zip((*self._keys, "master"), parts):
                if key in state:
                    compiled.put_rows(state[key], self.rows, part)
        elif not self.in_place:
            self.param.detach().copy_(t.x)
            if "master" in state:
                state["master"] = t.x
        self.enter(states)
        self._left = state

    def enter(self, states: dict[Tensor, State]) -> None:
        self.live = states[self.param]
        self.live.clear()
        self.live.update(self.state)

    def _part(self, tensor: Any) -> Any:
        return tensor if self.rows is None or tensor is None else tensor.index_select(0, self.rows)

    def _fit(self) -> None:
        param, plan = self.param, self.plan
        self._manifold = getattr(param, "manifold", None)
        kind = (self._manifold, param.shape, param.dtype, param.device)
        if kind == self._kind:
            return
        check_parameter(param)
        self.geometry = geometry_of(param, plan.rule.scaled)
        self.terms = plan.cache.terms(plan.group, param)
        self._keys = layout.keys_of(plan.rule, plan.group, self.terms)
        self._has_count = any(term.is_count for term in self.terms)
        self.needs_memory = not plan.rule.scaled
        self.needs_image = plan.group["paper"]
        self.largest_square = 1e-4 * torch.finfo(working_dtype(param)).max  # the sums need room
        self.longest = min(self.geometry.safe_length, torch.finfo(param.dtype).max / 2)
        if not all(term.trusted for term in self.terms):
            self.longest = -math.inf
        self._obstacle = rows.obstacle(param, self.geometry, self.terms, plan.group["paper"])
        self._kind, self._left = kind, {}

    def _choose_kernel(self, x: Tensor) -> Tensor:
        """Sets `form` and `traced`. Returns x, or a copy that the compiled kernel can take."""
        fused, self.form = self.plan.group["fused"], None
        applies = x.is_cpu and self.geometry.compiled is not None and compiled.takes(self.terms)
        self.lacks_extension = applies and fused is not False and compiled.native is None
        if applies and fused is not False and compiled.native:
            self.form = compiled.form_of(self.geometry, x.shape, x.stride(), x.dtype)
            if self.form is None and not x.is_contiguous():
                x = x.contiguous()
                self.form = compiled.form_of(self.geometry, x.shape, x.stride(), x.dtype)
        self.traced = bool(fused) and self.form is None
        self.kernel = "compiled" if self.form else "torch.compile" if self.traced else "tensor"
        return x

    def _facts(self, size: int) -> Facts:
        compact, by_rows = self.geometry.compact, self.rows is not None
        strengths = [term.strength() for term in self.terms]
        slope = math.hypot(*(strength.slope for strength in strengths))
        constrained = any(strength.constrained for strength in strengths)
        offset = sum(strength.offset for strength in strengths)
        return Facts(size or 1, compact, slope, constrained, offset, by_rows)
