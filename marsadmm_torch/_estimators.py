"""Estimators of the smooth part's gradient. One is made for each group at each step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ._blocks import Block
from ._proposal import Proposal
from ._tensors import Group


class Estimate(NamedTuple):
    """The estimate is `tangent` plus the Riemannian gradient of `ambient`.

    Leaving the projection to the step lets one serve both this and the penalty's pull. The step
    may overwrite `ambient`. `memory` becomes state if the step goes through.
    """

    ambient: Tensor | None
    tangent: Tensor | None
    memory: Tensor | None
    sizes: dict[str, Tensor]  # norms that `observe` wants to see
    shed_rate: float = 0.0  # the share of the step's normal part to take off `memory`


class Earlier(NamedTuple):
    """The previous point, and this batch's gradient there."""

    point: Tensor
    gradient: Tensor


class Estimator(ABC):
    memory_key = "gradient_estimate"
    memory_is_carried = False  # along the retraction
    gain = 1.0  # the estimate over the gradient, when that holds still

    @abstractmethod
    def estimate(self, block: Block, x: Tensor, g: Tensor, earlier: Earlier | None) -> Estimate:
        """The new estimate from the Euclidean gradient g at x. Changes nothing."""

    def recall(self, block: Block, x: Tensor) -> Tensor | None:
        """The last estimate, as a Riemannian gradient at x."""
        if not block.has(self.memory_key):
            return None
        return block.geometry.gradient_(x, block.load(self.memory_key, x).clone())

    def observe(self, group: Group, proposals: Sequence[Proposal], accumulated: bool) -> None:  # noqa: B027
        """Learn from a step with both gradients; `accumulated` if they include earlier batches."""


class Recursive(Estimator):
    """The paper's: v = grad f(x) + (1 - alpha) T(v - grad f(x_previous))."""

    def __init__(self, group: Group, k: int) -> None:
        self.alpha = group["c_alpha"] * max(k - 1, 1) ** (-2 / 3)

    def estimate(self, block: Block, x: Tensor, g: Tensor, earlier: Earlier | None) -> Estimate:
        geometry = block.geometry
        if geometry.transports_by_projection:
            # v is stored before its projection, which then doubles as the transport.
            v = g.clone()
            if earlier is not None:
                error = block.load(self.memory_key, earlier.gradient) - earlier.gradient
                v.add_(geometry.gradient_(earlier.point, error), alpha=1 - self.alpha)
            return Estimate(v.clone(), None, v, {})
        v = geometry.gradient_(x, g.clone())
        if earlier is not None:
            before = geometry.gradient_(earlier.point, earlier.gradient.clone())
            error = block.load(self.memory_key, before) - before
            v = v.add(geometry.transport(earlier.point, x, error), alpha=1 - self.alpha)
        return Estimate(None, v, v, {})

    def recall(self, block: Block, x: Tensor) -> Tensor | None:
        if block.geometry.transports_by_projection or not block.has(self.memory_key):
            return super().recall(block, x)
        return block.geometry.transport(block.load("previous", x), x, block.load(self.memory_key, x))


class Damped(Estimator):
    """The default: the recursive estimator as far as its correction can be trusted.

        v = (1 - alpha) (v + trust (g - g_previous)) + alpha g

    With trust 1 this is the paper's. With trust 0, and with one gradient, it is an average, which
    lags and would oscillate; a share of the fresh gradient in the step damps that.
    """

    ALPHA_FLOOR = 0.01
    FRESH_SHARE = 0.1

    def __init__(self, group: Group, k: int) -> None:
        self.k = k
        self.trust = group.get("trust", 0.0)

    def estimate(self, block: Block, x: Tensor, g: Tensor, earlier: Earlier | None) -> Estimate:
        trust = 0.0 if earlier is None else self.trust
        alpha = min(1.0, max(3 * self.k**-0.8, self.ALPHA_FLOOR * (1 - trust)))
        v = block.load(self.memory_key, g).lerp(g, alpha)
        sizes = {}
        if earlier is not None:
            correction = g - earlier.gradient
            v.add_(correction, alpha=trust * (1 - alpha))
            sizes = {"correction": block.norms(correction), "move": block.norms(x - earlier.point)}
        fresh = self.FRESH_SHARE * (1 - trust)
        # The manifold's curvature acts through the normal part. It must lag as much as the rest of
        # the gradient does, or the step is undamped; `prompt` is the share that does not lag.
        prompt = 1 - (1 - fresh) * (1 - alpha) * (1 - trust)
        return Estimate(v.lerp(g, fresh), None, v, sizes, alpha * (1 - trust) / prompt)

    def observe(self, group: Group, proposals: Sequence[Proposal], accumulated: bool) -> None:
        if accumulated:  # the correction then covers only the last batch
            group["trust"] = 0.0
            return
        # Sums over the group, each parameter measured in the units of its own step size.
        correction = move = gradient = 0.0
        for proposal in proposals:
            sizes = proposal.read
            if "correction" not in sizes:
                continue
            for index, eta in enumerate(proposal.step_sizes):
                if eta:
                    correction += eta * sizes["correction"][index] ** 2
                    move += sizes["move"][index] ** 2 / eta
                    gradient += eta * proposal.force(index) ** 2
        if not move:
            return
        # Step size times curvature: above 1, the full correction overshoots.
        stiffness = math.sqrt(correction / move)
        stiffness = max(stiffness, 0.9 * group.get("stiffness", 0.0) + 0.1 * stiffness)
        # At a kink the correction is noise. Hold it to a falling share of the gradient.
        rate = max(1 / self.k, 0.05)
        for key, value in (("correction_energy", correction), ("gradient_energy", gradient)):
            group[key] = (1 - rate) * group.get(key, value) + rate * value
        noise = math.sqrt(group["correction_energy"] / (group["gradient_energy"] or math.inf))
        group["stiffness"] = stiffness
        group["trust"] = 1 / max(1.0, stiffness**2, noise * self.k ** (2 / 3))


class HeavyBall(Estimator):
    """RiemannianSGD's, down to its buffer starting from the raw Euclidean gradient."""

    memory_key = "momentum_buffer"
    memory_is_carried = True

    def __init__(self, group: Group, k: int) -> None:
        self.momentum = float(group["momentum"])
        self.fresh = 1 - float(group["dampening"])
        self.nesterov = group["nesterov"]
        if 0 < self.momentum < 1 and self.fresh > 0:
            self.gain = self.fresh / (1 - self.momentum)

    def estimate(self, block: Block, x: Tensor, g: Tensor, earlier: Earlier | None) -> Estimate:
        if not self.momentum:
            return Estimate(g.clone(), None, None, {})
        # Before weight decay, which g includes.
        raw = g if block.has(self.memory_key) else block.join([p.grad for p in block.params])
        gradient = block.geometry.gradient_(x, g.clone())
        buffer = (block.load(self.memory_key, raw) * self.momentum).add_(gradient, alpha=self.fresh)
        direction = gradient.add(buffer, alpha=self.momentum) if self.nesterov else buffer
        return Estimate(None, direction, buffer, {})

    def recall(self, block: Block, x: Tensor) -> Tensor | None:
        if self.momentum and block.has(self.memory_key):
            return block.load(self.memory_key, x) / self.gain
        return None


def estimator_of(group: Group, k: int) -> Estimator:
    if group["paper"]:
        return Recursive(group, k)
    return Damped(group, k) if group["momentum"] is None else HeavyBall(group, k)
