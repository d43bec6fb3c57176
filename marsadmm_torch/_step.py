"""One iteration of MARS-ADMM for one parameter group.

`propose` changes nothing. Its norms are then read and checked for all groups at once, and only
after that does `commit` move anything.
"""

import math
from collections.abc import Mapping
from operator import mul

from torch import Tensor

from ._blocks import Block
from ._estimators import Earlier, estimator_of
from ._proposal import Proposal
from ._rules import rule_of
from ._tensors import Group, State, add_scaled, add_scaled_, reciprocal


class GroupStep:
    """Holds the group's estimator and rule, and is good until its options change."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.estimator = estimator_of(group)
        self.rule = rule_of(group, self.estimator.gain)
        self.weight_decay = float(group["weight_decay"])
        self.penalty_weight = float(group["penalty_weight"])

    def propose(self, block: Block, earlier_gradients: Mapping[Tensor, Tensor]) -> Proposal:
        k, estimator, geometry = self.group["step"] + 1, self.estimator, block.geometry
        x, g = block.point(), block.gradient()
        earlier = self._earlier(block, x, earlier_gradients) if earlier_gradients else None
        if self.weight_decay:
            g = g.add(x, alpha=self.weight_decay)
        sizes: dict[str, Tensor] = {}

        # v, the estimate of grad F(x), is tangent + P(ambient)
        ambient, tangent, memory = estimator.estimate(block, k, x, g, earlier, sizes)

        splits = []
        rhos, sampling = self.rule.rhos(block, k), self.rule.is_sampling(block)
        for term in block.terms:
            rho = block.coefficient(rhos) * term.factor
            inverse = reciprocal(rho)
            image = term.operator.apply(x)
            dual = block.load(term.dual_key, image, zero_default=True)
            # y = prox_(g / rho) (A x - lambda / rho)
            u = add_scaled(image, dual, -inverse)
            y = term.prox(u, inverse * self.penalty_weight)
            # The penalty's pull: rho A'(A x - y - lambda / rho)
            pull, rho = term.operator.adjoint(u.sub_(y)), rho * estimator.gain
            ambient = pull * rho if ambient is None else add_scaled_(ambient, pull, rho)
            splits.append((y, dual))
            if sampling:
                sizes[term.dual_key] = block.norms(pull)
            del u, pull  # for a large parameter, fresh memory costs more than the arithmetic

        # G = v + P(the pull), in one projection
        direction = tangent
        if ambient is not None:
            if memory is not None:
                estimator.shed(block, k, x, ambient, memory)
            direction = geometry.gradient_(x, ambient)
            direction = direction if tangent is None else direction + tangent
        assert direction is not None

        sizes["direction"] = block.norms(direction)
        if block.is_new:
            sizes["violation"] = block.norms(geometry.violation(x))
        proposal = Proposal(block, x, direction, memory, splits, rhos, sizes)
        if sampling:
            self.rule.sample(proposal, g)
        return proposal

    def commit(
        self, proposals: list[Proposal], state: dict[Tensor, State], remember_point: bool
    ) -> None:
        k = self.group["step"] = self.group["step"] + 1
        for proposal in proposals:
            block, x = proposal.block, proposal.x
            if block.is_new:
                block.open(state)
            if remember_point:
                block.drop("average")
                block.store("previous", x.clone())
            else:
                self.estimator.follow(block, x)
            # x = R_x(-eta G)
            self.rule.choose_steps(proposal, k)
            self._move(proposal)
            for term, (y, _) in zip(block.terms, proposal.splits):
                block.store(term.auxiliary_key, y)
                proposal.gaps.append(term.operator.apply(x).sub(y))
        if not (proposals and proposals[0].splits):
            return

        # lambda = lambda - beta (A x - y)
        self.rule.choose_betas(proposals, k)
        for proposal in proposals:
            block = proposal.block
            for term, (_, dual), gap in zip(block.terms, proposal.splits, proposal.gaps):
                block.store(term.dual_key, add_scaled_(dual, gap, proposal.beta * -term.factor))

    def _move(self, proposal: Proposal) -> None:
        block, x, memory = proposal.block, proposal.x, proposal.memory
        estimator, scale = self.estimator, -block.coefficient(proposal.etas)
        # A first point may be off the manifold, and a first buffer off its tangent space.
        length = math.inf
        if not block.is_new:
            length = max(map(mul, proposal.etas, proposal.sizes["direction"]))
        if memory is not None and estimator.memory_is_carried:
            length = length if block.has(estimator.memory_key) else math.inf
            memory = block.geometry.retract_with_(x, proposal.direction, scale, length, memory)
        else:
            block.geometry.retract_(x, proposal.direction, scale, length)
        block.store_point(x)
        if memory is not None:
            block.store(estimator.memory_key, memory)

    def _earlier(self, block: Block, x: Tensor, gradients: Mapping[Tensor, Tensor]) -> Earlier:
        """For a parameter that is new to the run, the previous point is the current one."""
        point = block.load("previous", x)
        gradient = block.join([gradients.get(param, param.grad) for param in block.params])
        if self.weight_decay:
            gradient = gradient.add(point, alpha=self.weight_decay)
        return Earlier(point, gradient)
