"""Rules for the step size eta, the penalty parameter rho and the dual step beta."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._blocks import Block
from ._proposal import Proposal, sample_span
from ._tensors import Group, State


class Rule(ABC):
    def __init__(self, group: Group, estimator_gain: float) -> None:
        self.group = group
        self.estimator_gain = estimator_gain

    @abstractmethod
    def rhos(self, block: Block, k: int) -> list[float]:
        """rho for each parameter. Zero leaves the penalty out of this step."""

    @abstractmethod
    def is_sampling(self, block: Block) -> bool:
        """If so, the step measures each term's pull, without its rho, and calls `sample`."""

    @abstractmethod
    def sample(self, proposal: Proposal, g: Tensor) -> None:
        """Add the norms that the rule needs to `proposal.sizes`."""

    @abstractmethod
    def choose_steps(self, proposal: Proposal, k: int) -> None:
        """Set `etas`, and `beta` if it is known. The step is going through, so state may change."""

    def choose_betas(self, proposals: Sequence[Proposal], k: int) -> None:  # noqa: B027
        """Set `beta` once x has moved, if it depends on that."""


class Paper(Rule):
    """Algorithm 1's schedules. Its norms run over the whole group."""

    def rhos(self, block: Block, k: int) -> list[float]:
        return [self.group["c_rho"] * k ** (1 / 3)] * len(block.params)

    def is_sampling(self, block: Block) -> bool:
        return bool(block.terms) and "first_gap" not in self.group

    def sample(self, proposal: Proposal, g: Tensor) -> None:
        block = proposal.block  # |A x_1 - y_1|, with y_1 = 0
        norms = [block.norms(term.operator.apply(proposal.x)) for term in block.terms]
        proposal.sizes["first_gap"] = vector_norm(torch.stack(norms), dim=0)

    def choose_steps(self, proposal: Proposal, k: int) -> None:
        eta = float(self.group["lr"]) * self.group["c_eta"] * k ** (-1 / 3)
        proposal.etas = [eta] * len(proposal.block.params)

    def choose_betas(self, proposals: Sequence[Proposal], k: int) -> None:
        group = self.group
        if "first_gap" not in group:
            group["first_gap"] = math.hypot(*(n for p in proposals for n in p.sizes["first_gap"]))
        gaps = [vector_norm(gap) for proposal in proposals for gap in proposal.gaps]
        gap = vector_norm(torch.stack([norm.to(gaps[0].device) for norm in gaps]))
        bounded = group["beta_1"] * group["first_gap"] / ((k + 2) ** 2 * math.log(k + 3))
        ceiling = group["c_beta"] / (k ** (1 / 3) * math.log(k + 2) ** 2)
        beta = torch.where(gap > 0, (bounded / gap).clamp_max(ceiling), 0.0)
        for proposal in proposals:
            proposal.beta = beta.to(proposal.x)
            for state, rho in zip(proposal.block.states, proposal.rhos):
                state["rho"], state["beta"] = rho, proposal.beta


class Given(Rule):
    """The user's step size, with eta rho |A|^2 = 1/2 and beta = rho / 2.

    `unit_eta` and `unit_rho` in the state are eta and rho at lr = 1. `scale` is the root mean
    square of the tangent gradient and the penalty's pull.
    """

    # rho stops growing once a scheduler has cut the step this far: it magnifies rounding errors.
    DEEPEST_CUT = 0.1
    SETTLING = 100  # steps over which the scale forgets the large gradients of the start

    def rhos(self, block: Block, k: int) -> list[float]:
        lr = max(float(self.group["lr"]), self.DEEPEST_CUT * self._full_lr()) or math.inf
        self._rho_scale = scale = 1 / (lr * self.estimator_gain)
        return [state.get("unit_rho", 0.0) * scale for state in block.states]

    def is_sampling(self, block: Block) -> bool:
        return any(map(sample_span, {state.get("count", 0) + 1 for state in block.states}))

    def sample(self, proposal: Proposal, g: Tensor) -> None:
        block, x, sizes = proposal.block, proposal.x, proposal.sizes
        geometry = block.geometry
        sizes["gradient"] = block.norms(geometry.normal(x, g).sub_(g) if geometry.compact else g)
        sizes["radius"] = block.norms(x)
        if (gain := geometry.measure_gain(x, proposal.direction)) is not None:
            sizes["gain"] = gain

    def choose_steps(self, proposal: Proposal, k: int) -> None:
        lr, sizes = float(self.group["lr"]), proposal.sizes
        if lr > self.group.get("peak_lr", 0.0):
            self.group["peak_lr"] = lr
        etas, betas = [], []
        for index, state in enumerate(proposal.block.states):
            rho = proposal.rhos[index]
            beta = rho / 2 if lr else 0.0
            count = state["count"] = state.get("count", 0) + 1
            if "gradient" in sizes and sample_span(count):
                self._calibrate(proposal, index, state)
                # rho was set before this step's eta was known, and may be too large for it.
                beta = min(beta, state["unit_rho"] * self._rho_scale / 2)
            excess = sizes["direction"][index] / state["longest"]
            etas.append(lr * state["unit_eta"] / (excess if excess > 1 else 1))
            betas.append(beta)
            state["rho"], state["beta"] = rho, beta
        proposal.etas = etas
        if proposal.splits:
            proposal.beta = proposal.block.coefficient(betas)

    def _full_lr(self) -> float:
        return max(self.group.get("peak_lr", 0.0), float(self.group.get("initial_lr", 0.0)))

    def _calibrate(self, proposal: Proposal, index: int, state: State) -> None:
        block, sizes, count = proposal.block, proposal.sizes, state["count"]
        rho, gain = proposal.rhos[index], block.geometry.gain
        if "gain" in sizes:
            gain = state["gain"] = max(sizes["gain"][index], state.get("gain", 0.0) / 2) or 1.0
        pulls = [rho * term.factor * sizes[term.dual_key][index] for term in block.terms]
        force = math.hypot(sizes["gradient"][index], *pulls)
        haste = 3 * self.SETTLING / (count + self.SETTLING)
        kept = ((count - 1) / (count + haste)) ** sample_span(count)
        state["scale"] = math.sqrt(kept * state.get("scale", 0.0) ** 2 + (1 - kept) * force**2)
        state["unit_eta"], state["longest"] = self._unit_step(proposal, index, state, gain)
        state["unit_rho"] = 0.5 / (state["unit_eta"] * gain)
        if not state["scale"]:  # the clock starts with the first gradient
            state["count"] = 0

    def _unit_step(
        self, proposal: Proposal, index: int, state: State, gain: float
    ) -> tuple[float, float]:
        """eta at lr = 1, and the length to which G is clipped."""
        return 1.0, math.inf


class Adaptive(Given):
    """eta = c radius / (scale (count + delay)^0.7), for each parameter.

    `radius` is the largest norm that it has had. docs/algorithm.md gives the reasons.
    """

    DECAY = 0.7
    COMPACT = (8.0, 0)  # c and delay
    AVERAGED = (16.0, 0)  # an average takes out the noise of longer steps
    UNBOUNDED = (1.4, 50)
    SMALLEST_ENTRY = 0.01  # the radius, per entry, granted to a parameter that starts at 0
    GROWTH = 1.2  # of the radius between two samples, that sets the count back to YOUNG
    YOUNG = 7
    CLIP = 2.0  # in scales: a surge between two samples must not throw x far
    PATIENCE = 22  # steps for which y may stay 0

    def _full_lr(self) -> float:
        return 1.0

    def sample(self, proposal: Proposal, g: Tensor) -> None:
        super().sample(proposal, g)
        if proposal.splits and proposal.block.geometry.compact:
            proposal.sizes["auxiliary"] = proposal.block.norms(proposal.splits[0][0])

    def _unit_step(
        self, proposal: Proposal, index: int, state: State, gain: float
    ) -> tuple[float, float]:
        smallest = self.SMALLEST_ENTRY * math.sqrt(proposal.block.params[index].numel() or 1)
        radius, before = proposal.sizes["radius"][index], state.get("radius", smallest)
        state["radius"] = max(radius, before)
        if radius > self.GROWTH * before:  # still finding its size: the decay has not begun
            state["count"] = min(state["count"], self.YOUNG)
        if state["count"] >= self.PATIENCE and self._is_smothered(proposal, index):
            state["scale"] *= 8
        c, delay = self.UNBOUNDED
        if proposal.block.geometry.compact:
            c, delay = self.AVERAGED if "average" in state else self.COMPACT
        scale = (state["scale"] or 1.0) * gain * self.estimator_gain
        eta = c * state["radius"] / (scale * (state["count"] + delay) ** self.DECAY)
        return eta, self.CLIP * scale

    def _is_smothered(self, proposal: Proposal, index: int) -> bool:
        """Whether y is 0 with A x far from it: the penalty outweighs `scale` by far."""
        sizes = proposal.sizes
        if "auxiliary" not in sizes or sizes["auxiliary"][index]:
            return False
        term = proposal.block.terms[0]
        return term.factor * sizes[term.dual_key][index] > sizes["radius"][index] / 10


def rule_of(group: Group, estimator_gain: float) -> Rule:
    kind = Paper if group["paper"] else Adaptive if group["auto_lr"] else Given
    return kind(group, estimator_gain)
