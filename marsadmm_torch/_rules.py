"""Rules for the step size eta, the penalty parameter rho and the dual step beta.

One is made for each group at each step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ._blocks import Block
from ._proposal import Proposal
from ._tensors import Coefficient, Group, State
from ._terms import Term


class Rule(ABC):
    def __init__(self, group: Group, k: int, estimator_gain: float) -> None:
        self.group = group
        self.k = k
        self.lr = float(group["lr"])
        self.estimator_gain = estimator_gain

    @abstractmethod
    def rho(self, state: State) -> float:
        """One parameter's rho. Zero leaves the penalty out of this step."""

    def term_factor(self, block: Block, term: Term) -> float:
        """What rho and beta are multiplied by for one term."""
        return 1.0

    def sizes(self, block: Block, x: Tensor, g: Tensor) -> dict[str, Tensor]:
        """Norms that the rule wants to see, beyond the gradient's and the pull's."""
        return {}

    @abstractmethod
    def step_sizes(self, proposal: Proposal) -> list[float]:
        """eta for each parameter. The step is now going through, so this may update state."""

    @abstractmethod
    def betas(self, proposals: Sequence[Proposal], gaps: list[Tensor]) -> list[Coefficient]:
        """beta for each block, given every A x - y of the group. Records it in the state."""


class Paper(Rule):
    """Algorithm 1's schedules. Its norms run over the whole group."""

    def rho(self, state: State) -> float:
        return self.group["c_rho"] * self.k ** (1 / 3)

    def sizes(self, block: Block, x: Tensor, g: Tensor) -> dict[str, Tensor]:
        if "first_gap" in self.group or not block.terms:
            return {}
        norms = [block.norms(term.operator.apply(x)) for term in block.terms]  # y_1 = 0
        return {"first_gap": vector_norm(torch.stack(norms), dim=0)}

    def step_sizes(self, proposal: Proposal) -> list[float]:
        return [self.lr * self.group["c_eta"] * self.k ** (-1 / 3)] * len(proposal.block.params)

    def betas(self, proposals: Sequence[Proposal], gaps: list[Tensor]) -> list[Coefficient]:
        group, k = self.group, self.k
        if "first_gap" not in group:
            group["first_gap"] = math.hypot(*(n for p in proposals for n in p.read["first_gap"]))
        gap = vector_norm(torch.stack([vector_norm(g).to(gaps[0].device) for g in gaps]))
        bounded = group["beta_1"] * group["first_gap"] / ((k + 2) ** 2 * math.log(k + 3))
        ceiling = group["c_beta"] / (k ** (1 / 3) * math.log(k + 2) ** 2)
        beta = torch.where(gap > 0, (bounded / gap).clamp_max(ceiling), 0.0)
        betas: list[Coefficient] = []
        for proposal in proposals:
            betas.append(beta.to(proposal.x))
            for state in proposal.block.states:
                state["rho"], state["beta"] = self.rho(state), betas[-1]
        return betas


class Given(Rule):
    """The user's step size, with eta rho |A|^2 = 1/2 and beta = rho / 2."""

    # rho stops growing once a scheduler has cut the step this far: it magnifies rounding errors.
    DEEPEST_CUT = 0.1

    def rho(self, state: State) -> float:
        full = state.get("step_size")
        if not full:
            return 0.0
        eta = max(self._scheduled(full), self.DEEPEST_CUT * full)
        return 0.5 / (eta * state["gain"] * self.estimator_gain)

    def term_factor(self, block: Block, term: Term) -> float:
        return 1 / (len(block.terms) * (term.operator.norm or 1.0) ** 2)

    def step_sizes(self, proposal: Proposal) -> list[float]:
        block = proposal.block
        measured = proposal.read.get("gain")
        etas = []
        for index, state in enumerate(block.states):
            if measured is None:
                state["gain"] = block.geometry.gain
            else:
                state["gain"] = max(measured[index], 0.9 * state.get("gain", 0.0)) or 1.0
            full = state["step_size"] = self._full_step(proposal, index, state)
            etas.append(self._scheduled(full))
        return etas

    def betas(self, proposals: Sequence[Proposal], gaps: list[Tensor]) -> list[Coefficient]:
        result = []
        for proposal in proposals:
            betas = []
            for state, rho, eta in zip(proposal.block.states, proposal.rhos, proposal.step_sizes):
                # rho was set before this step's eta was known, and may be too large for it.
                beta = min(rho, self.rho(state)) / 2 if eta else 0.0
                state["rho"], state["beta"] = rho, beta
                betas.append(beta)
            result.append(proposal.block.coefficient(betas))
        return result

    def _full_step(self, proposal: Proposal, index: int, state: State) -> float:
        """The step size that a scheduler's cuts are measured against."""
        return max(self.lr, float(self.group.get("initial_lr", 0)), state.get("step_size", 0.0))

    def _scheduled(self, full: float) -> float:
        return self.lr


class Adaptive(Given):
    """eta = c radius / (scale (count + delay)^0.7), for each parameter.

    `radius` is the largest norm that it has had, and `scale` the root mean square of its gradient
    and the penalty's pull. docs/algorithm.md gives the reasons for each constant.
    """

    DECAY = 0.7
    COMPACT = (8.0, 0)  # c and delay
    UNBOUNDED = (1.4, 50)
    SMALLEST_ENTRY = 0.01  # the radius, per entry, granted to a parameter that starts at 0
    SMALLEST_SHARE = 0.01
    SAMPLING = 16
    SETTLING = 100  # steps over which the scale forgets the large gradients of the start

    def sizes(self, block: Block, x: Tensor, g: Tensor) -> dict[str, Tensor]:
        compact = block.geometry.compact
        sizes = {} if compact and block.has("radius") else {"radius": block.norms(x)}
        # The tangent share of g costs a projection and drifts slowly, so it is only sampled.
        if compact and (self.k % self.SAMPLING == 0 or self.k.bit_count() == 1):
            sizes["tangent"] = block.norms(block.geometry.gradient_(x, g.clone()))
        return sizes

    def _full_step(self, proposal: Proposal, index: int, state: State) -> float:
        read = proposal.read
        if "radius" in read:
            smallest = self.SMALLEST_ENTRY * math.sqrt(proposal.block.params[index].numel())
            state["radius"] = max(read["radius"][index], state.get("radius") or smallest)
        if "tangent" in read and read["gradient"][index]:
            share = read["tangent"][index] / read["gradient"][index]
            state["tangent_share"] = min(1.0, max(share, self.SMALLEST_SHARE))
        size = proposal.force(index)
        count, scale = state.get("count", 0), state.get("scale", 0.0)
        if size or count:  # until a gradient arrives there is no scale to learn
            count += 1
            haste = 2 * self.SETTLING / (count + self.SETTLING)
            rate = (1 + haste) / (count + haste)
            scale = math.sqrt(scale * scale * (1 - rate) + size * size * rate)
            state["count"], state["scale"] = count, scale
        c, delay = self.COMPACT if proposal.block.geometry.compact else self.UNBOUNDED
        gain = state["gain"] * self.estimator_gain
        return c * state["radius"] / ((scale or 1.0) * ((count or 1) + delay) ** self.DECAY * gain)

    def _scheduled(self, full: float) -> float:
        return self.lr * full


def rule_of(group: Group, k: int, estimator_gain: float) -> Rule:
    kind = Paper if group["paper"] else Adaptive if group["auto_lr"] else Given
    return kind(group, k, estimator_gain)
