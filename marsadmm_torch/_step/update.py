"""One step of all groups. Nothing changes until every check has passed."""

import math
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._control import paper, second_look
from .._kernels import compiled, stacks, tensor
from .._plumbing.options import describe
from .._plumbing.precision import exact_maths
from .._records import Report, record
from .._tensors import Group, State
from . import checks, layout, travel
from .member import Member
from .plan import Plan

_read_report = itemgetter(*layout.REPORTED)


class Update:
    def __init__(
        self,
        groups: list[Group],
        states: dict[Tensor, State],
        plans: list[Plan],
        advice: checks.Advice,
    ) -> None:
        self.groups, self.states, self.plans, self.advice = groups, states, plans, advice
        self.members: list[Member] = []
        self.handle: Any = None  # of the compiled kernel's jobs
        self.accumulated = False

    def run(self, earlier: Mapping[Tensor, Tensor], carried: list[Tensor], remember: bool) -> bool:
        """False if the step was skipped. `remember` keeps this point for the next closure."""
        quick = not earlier and not remember and self._gather_quickly() and self._measure_quickly()
        if quick and self._decide() and not self.risky:
            compiled.step(self.handle, self.members)
            self._commit({})
            return True
        with exact_maths():
            self._gather(earlier)
            self._measure(carried)
            return self._decide() and self._move(remember)

    def lay_out(self) -> None:
        """Give each parameter that has a gradient its whole state, without a step."""
        with exact_maths():
            self._gather({})
            for member in self.members:
                member.state, member.direct = (
                    layout.with_spare_slots(member.state, member.param),
                    False,
                )
                member.enter(self.states)

    def _gather_quickly(self) -> bool:
        """True if all is as the compiled kernel left it."""
        get = self.states.get
        for plan in self.plans:
            if plan.options.paper:
                return False
            for member in plan.members:
                if (gradient := member.param.grad) is not None:
                    if not member.load_quickly(get(member.param), gradient):
                        return False
                    self.members.append(member)
        return bool(self.members)

    def _measure_quickly(self) -> bool:
        """False if a tensor has been replaced by one that does not fit."""
        self.handle = compiled.measure(self.members)
        if self.handle is None:
            return False
        if due := [member for member in self.members if member.travel_is_due]:
            with torch.no_grad():
                travelled = travel.distances({member: member.state for member in due})
                travel.note(travelled, iter(stacks.read(list(travelled.values()))))
        return True

    def _gather(self, earlier: Mapping[Tensor, Tensor]) -> None:
        self.members = []
        for plan in self.plans:
            for member in plan.members:
                param = member.param
                if (gradient := param.grad) is None:
                    continue
                before = earlier.get(param, gradient) if earlier else None
                try:
                    member.load(self.states.get(param), gradient, before)
                except (ValueError, RuntimeError) as error:
                    if type(error) not in (ValueError, RuntimeError):
                        raise
                    raise type(error)(f"{describe(self.groups, param)}: {error}") from error
                if member.lacks_extension:
                    self.advice.on_slow_path()
                self.members.append(member)

    def _measure(self, carried: list[Tensor]) -> None:
        self.compiled = [member for member in self.members if member.form]
        self.handle = compiled.measure(self.compiled) if self.compiled else None
        if self.handle is None:  # such as a tensor subclass with no memory of its own
            for member in self.compiled:
                member.form, member.direct = None, False
            self.compiled = []
        others = [member for member in self.members if not member.form]
        travelled = travel.distances({m: m.state for m in self.members if m.travel_is_due})
        if not (others or carried or travelled):
            return
        # The tensor kernel's last reports are still on their device, and come with this read.
        waiting = [
            (m.state, k) for m in others for k in layout.REPORTED if torch.is_tensor(m.state[k])
        ]
        reports = [state[key] for state, key in waiting]
        values = iter(stacks.measure(others, [*reports, *travelled.values(), *carried]))
        for (state, key), value in zip(waiting, values):
            state[key] = value
        travel.note(travelled, values)
        self.accumulated = any(values)

    def _decide(self) -> bool:
        self.risky: list[Member] = []
        for member in self.members:
            measures, plan, state = member.measures, member.plan, member.state
            gradient, point, violation, correction, memory = measures[:5]
            if not gradient + point + correction + memory + violation < member.largest_square:
                return self._refuse(member)
            member.coefficients, member.progress, length = plan.rule.decide(
                plan.options,
                member.facts,
                record(plan.rule.progress, member.read_progress(state)),
                record(Report, _read_report(state)),
                measures,
            )
            if not member.facts.compact:
                length += math.sqrt(point)
            member.careful = not (
                length <= member.longest and violation <= member.geometry.tolerance
            )
            if member.careful:
                self.risky.append(member)
        return True

    def _refuse(self, member: Member) -> bool:
        if member.plan.group["skip_nonfinite"]:
            return False
        raise checks.nonfinite_error(self.groups, member)

    def _move(self, remember: bool) -> bool:
        # A step that might go wrong is worked out and looked at before anything is written.
        risky = self.risky
        outcomes = [stacks.run([member]) for member in risky]
        sums = [t.x.to(m.param.dtype).isfinite().all() for m, (t, _) in zip(risky, outcomes)]
        for member, finite in zip(risky, stacks.read(sums)):
            if not finite:
                return self._refuse(member)
        for member in risky:
            if member.is_new:
                checks.warn_if_off_manifold(self.groups, member)

        points = {m: m.tensors.x.clone() for m in self.members if remember and m.rows is None}
        for member, outcome in zip(risky, outcomes):
            stacks.keep([member], outcome)
            member.direct = False  # its report has yet to be read
        for stack in stacks.stacks_of([m for m in self.members if not (m.form or m.careful)]):
            stacks.keep(stack, stacks.run(stack))
        if self.compiled:
            compiled.step(self.handle, self.compiled)
        for plan in self.plans:
            if plan.group["paper"]:
                self._ascend(plan)
        self._commit(points)
        return True

    def _ascend(self, plan: Plan) -> None:
        """The paper's dual step, which depends on the whole group's gap."""
        group, members = plan.group, [m for m in self.members if m.plan is plan and m.terms]
        if not members:
            return
        if group["first_gap"] is None:  # |A x_1 - y_1|, with y_1 = 0
            group["first_gap"] = math.sqrt(sum(member.measures.image for member in members))
        gaps = [member.report.gap for member in members]
        if on_device := [gap for gap in gaps if torch.is_tensor(gap)]:
            summed = torch.stack([gap.to(on_device[0].device) for gap in on_device]).sum()
            gaps = [summed, *(gap for gap in gaps if not torch.is_tensor(gap))]
        beta = paper.dual_step(group, plan.options.step, sum(gaps))
        for member in members:
            member.progress = member.progress._replace(beta=beta)
        if isinstance(beta, float):
            compiled.ascend(self.handle, self.compiled, dict.fromkeys(members, beta))
            return
        for member in members:
            t = member.tensors
            moved, _ = tensor.ascend(t, beta.to(t.x), member.terms)
            torch._foreach_copy_(t.duals, moved.duals)

    def _commit(self, points: Mapping[Member, Tensor]) -> None:
        squared = checksum = 0.0
        for plan in self.plans:
            group, options = plan.group, plan.options
            stepped, etas, correction, corrected = 0, 0.0, 0.0, 0.0
            for member in plan.members:
                if member.param.grad is None:
                    continue
                measures = member.measures
                if member.tensors.earlier is not None:
                    correction += measures.correction
                    corrected += measures.gradient
                member.commit(self.states, points.get(member, False))
                stepped, etas = stepped + 1, etas + member.coefficients.eta
                squared, checksum = squared + measures.gradient, checksum + measures.checksum
            if stepped or not options.paper:  # RiemannianSGD counts idle steps
                group["step"] = options.step
            if stepped:
                group["step_size"], group["trust"] = etas / stepped, 0.0
                if options.lr > group["peak_lr"]:
                    group["peak_lr"] = options.lr
                if corrected and options.momentum is None and not self.accumulated:
                    group["trust"] = second_look.trust_in(options.step, correction, corrected)
        self.advice.watch_clipping(self.members, squared, checksum)
