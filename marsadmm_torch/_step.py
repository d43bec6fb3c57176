"""One iteration of MARS-ADMM for one parameter group.

`propose` changes nothing. Its norms are then read and checked for all groups at once, and only
after that does `commit` move anything.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ._blocks import Block
from ._estimators import Earlier, estimator_of
from ._proposal import Proposal, Split
from ._rules import rule_of
from ._tensors import Group, State, add_scaled, add_scaled_

_NO_PROX_STEP = 1e-30  # stands in for 1 / rho while rho is not yet known


class GroupStep:
    def __init__(self, group: Group) -> None:
        self.group = group
        self.k = group["step"] + 1
        self.estimator = estimator_of(group, self.k)
        self.rule = rule_of(group, self.k, self.estimator.gain)
        self.proposals: list[Proposal] = []

    def propose(self, block: Block, earlier_gradients: Mapping[Tensor, Tensor]) -> None:
        geometry, gain = block.geometry, self.estimator.gain
        x = block.point()
        g, earlier = smooth_gradients(self.group, block, x, earlier_gradients)

        # v, the estimate of grad F(x), is tangent + P(ambient)
        ambient, tangent, memory, sizes, shed_rate = self.estimator.estimate(block, x, g, earlier)
        sizes["gradient"] = block.norms(g)

        splits = []
        rhos = [self.rule.rho(state) for state in block.states] if block.terms else []
        for term in block.terms:
            factor = self.rule.term_factor(block, term)
            rho = block.coefficient([r * factor * gain for r in rhos])
            inverse = block.coefficient([1 / (r * factor) if r else _NO_PROX_STEP for r in rhos])
            image = term.operator.apply(x)
            dual = block.load(term.dual_key, image if block.has(term.dual_key) else image * 0)
            # y = prox_(g / rho) (A x - lambda / rho)
            u = add_scaled(image, dual, -inverse)
            y = term.prox(u, inverse * float(self.group["penalty_weight"]))
            # The penalty's pull: rho A'(A x - y - lambda / rho)
            pull = term.operator.adjoint(u.sub_(y))
            ambient = pull * rho if ambient is None else add_scaled_(ambient, pull, rho)
            sizes[term.dual_key] = block.norms(pull)
            splits.append(Split(y, dual, factor, term.dual_key))

        # G = v + P(the pull), in one projection
        if ambient is not None and memory is not None and shed_rate:
            ambient = geometry.shedding_gradient_(x, ambient, memory, shed_rate)
        elif ambient is not None:
            ambient = geometry.gradient_(x, ambient)
        direction = _sum(ambient, tangent)

        sizes.update(self.rule.sizes(block, x, g))
        if geometry.needs_length:
            sizes["direction"] = block.norms(direction)
        if not geometry.stackable and (measured := geometry.measure_gain(x, direction)) is not None:
            sizes["gain"] = measured
        if not all(block.states):
            sizes["violation"] = block.norms(geometry.violation(x))
        self.proposals.append(Proposal(block, x, direction, memory, splits, rhos, sizes))

    def commit(self, state: dict[Tensor, State], remember_point: bool) -> None:
        self.group["step"] = self.k
        gaps = []
        for proposal in self.proposals:
            block, x = proposal.block, proposal.x
            block.open(state)
            if remember_point:
                block.store("previous", x.clone())
            # x = R_x(-eta G)
            proposal.step_sizes = self.rule.step_sizes(proposal)
            self._move(proposal)
            for term, split in zip(block.terms, proposal.splits):
                block.store(term.auxiliary_key, split.auxiliary)
                gaps.append(term.operator.apply(x) - split.auxiliary)
        if not gaps:
            return

        # lambda = lambda - beta (A x - y)
        remaining = iter(gaps)
        for proposal, beta in zip(self.proposals, self.rule.betas(self.proposals, gaps)):
            block = proposal.block
            for term, split in zip(block.terms, proposal.splits):
                dual = add_scaled_(split.dual, next(remaining), beta * -split.factor)
                block.store(term.dual_key, dual)

    def _move(self, proposal: Proposal) -> None:
        block, x, memory = proposal.block, proposal.x, proposal.memory
        estimator, geometry = self.estimator, block.geometry
        scale = block.coefficient([-eta for eta in proposal.step_sizes])
        length = math.inf  # a first point may be off the manifold, a first buffer off its tangent
        if "direction" in proposal.read and "violation" not in proposal.read:
            lengths = zip(proposal.step_sizes, proposal.read["direction"])
            length = max([eta * size for eta, size in lengths])
        if memory is not None and estimator.memory_is_carried:
            length = length if block.has(estimator.memory_key) else math.inf
            memory = geometry.retract_with_(x, proposal.direction, scale, length, memory)
        else:
            geometry.retract_(x, proposal.direction, scale, length)
        block.store_point(x)
        if memory is not None:
            block.store(estimator.memory_key, memory)


def _sum(a: Tensor | None, b: Tensor | None) -> Tensor:
    if a is None:
        assert b is not None
        return b
    return a if b is None else a + b


def smooth_gradients(
    group: Group, block: Block, x: Tensor, earlier_gradients: Mapping[Tensor, Tensor]
) -> tuple[Tensor, Earlier | None]:
    """This batch's gradient at x and, if it was taken, at the previous point; with weight decay."""
    grads = [param.grad for param in block.params]
    g, decay = block.join(grads), float(group["weight_decay"])
    if decay:
        g = g.add(x, alpha=decay)
    if not earlier_gradients or not any(param in earlier_gradients for param in block.params):
        return g, None
    point = block.load("previous", x)
    before = block.join([earlier_gradients.get(p, grad) for p, grad in zip(block.params, grads)])
    return g, Earlier(point, torch.add(before, point, alpha=decay) if decay else before)
