"""Estimators of the smooth part's gradient."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ._blocks import Block
from ._proposal import Proposal, sample_span
from ._tensors import Group

# (ambient, tangent, memory). The estimate is tangent + P(ambient): leaving the projection P to the
# step lets one serve the penalty's pull too. The step may overwrite `ambient`, and makes `memory`
# state if it goes through.
Estimate = tuple[Tensor | None, Tensor | None, Tensor | None]


class Earlier(NamedTuple):
    """The previous point, and this batch's gradient there."""

    point: Tensor
    gradient: Tensor


class Estimator(ABC):
    memory_key = "gradient_estimate"
    memory_is_carried = False  # along the retraction
    gain = 1.0  # the estimate over the gradient, when that holds still

    def __init__(self, group: Group) -> None:
        self.group = group

    @abstractmethod
    def estimate(
        self,
        block: Block,
        k: int,
        x: Tensor,
        g: Tensor,
        earlier: Earlier | None,
        sizes: dict[str, Any],
    ) -> Estimate:
        """The estimate at step k from the Euclidean gradient g. May add norms to `sizes`."""

    def shed(self, block: Block, k: int, x: Tensor, ambient: Tensor, memory: Tensor) -> None:  # noqa: B027
        """Adjust the new memory, given the whole step before its projection."""

    def follow(self, block: Block, x: Tensor) -> None:  # noqa: B027
        """Note the point of a step that is going through, in a run without a closure."""

    def recall(self, block: Block, x: Tensor) -> Tensor | None:
        """The last estimate, as a Riemannian gradient at x."""
        if not block.has(self.memory_key):
            return None
        return block.geometry.gradient_(x, block.load(self.memory_key, x).clone())

    def observe(self, proposals: Sequence[Proposal], k: int, accumulated: bool) -> None:  # noqa: B027
        """Learn from a step with both gradients; `accumulated` if they include earlier batches."""


class Recursive(Estimator):
    """The paper's: v = grad f(x) + (1 - alpha) T(v - grad f(x_previous))."""

    def estimate(
        self,
        block: Block,
        k: int,
        x: Tensor,
        g: Tensor,
        earlier: Earlier | None,
        sizes: dict[str, Any],
    ) -> Estimate:
        geometry = block.geometry
        kept = 1 - self.group["c_alpha"] * max(k - 1, 1) ** (-2 / 3)
        if geometry.transports_by_projection:
            # v is stored before its projection, which then doubles as the transport.
            v = g.clone()
            if earlier is not None:
                error = block.load(self.memory_key, earlier.gradient) - earlier.gradient
                v.add_(geometry.gradient_(earlier.point, error), alpha=kept)
            return v.clone(), None, v
        v = geometry.gradient_(x, g.clone())
        if earlier is not None:
            before = geometry.gradient_(earlier.point, earlier.gradient.clone())
            error = block.load(self.memory_key, before) - before
            v = v.add(geometry.transport(earlier.point, x, error), alpha=kept)
        return None, v, v

    def recall(self, block: Block, x: Tensor) -> Tensor | None:
        if block.geometry.transports_by_projection or not block.has(self.memory_key):
            return super().recall(block, x)
        v = block.load(self.memory_key, x)
        return block.geometry.transport(block.load("previous", x), x, v)


class Damped(Estimator):
    """The default: the recursive estimator, as far as its correction can be trusted.

        v = (1 - alpha) (v + trust (g - g_previous)) + alpha g

    With trust 1 this is the paper's. With trust 0, and with one gradient, it is an average, which
    lags and would oscillate; a share of the fresh gradient in the step damps that.
    """

    ALPHA_FLOOR = 0.01
    FRESH_SHARE = 0.1

    def estimate(
        self,
        block: Block,
        k: int,
        x: Tensor,
        g: Tensor,
        earlier: Earlier | None,
        sizes: dict[str, Any],
    ) -> Estimate:
        trust = 0.0 if earlier is None else self.group.get("trust", 0.0)
        alpha = min(1.0, max(3 * k**-0.8, self.ALPHA_FLOOR * (1 - trust)))
        self._weights = alpha, trust
        v = block.load(self.memory_key, g).lerp(g, alpha)
        if earlier is not None:
            correction = g - earlier.gradient
            v.add_(correction, alpha=trust * (1 - alpha))
            sizes["correction"] = block.norms(correction)
            sizes["move"] = block.norms(x - earlier.point)
        return v.lerp(g, self.FRESH_SHARE * (1 - trust)), None, v

    def shed(self, block: Block, k: int, x: Tensor, ambient: Tensor, memory: Tensor) -> None:
        # The manifold's curvature acts through the normal part of the step. Unless it lags as much
        # as the gradient does, the iteration is undamped. `prompt` is the share that does not lag.
        if block.geometry.compact and (span := sample_span(k)):
            alpha, trust = self._weights
            prompt = 1 - (1 - self.FRESH_SHARE * (1 - trust)) * (1 - alpha) * (1 - trust)
            kept = (1 - alpha * (1 - trust) / prompt) ** span
            memory.sub_(block.geometry.normal(x, ambient), alpha=1 - kept)

    def follow(self, block: Block, x: Tensor) -> None:
        # v belongs to this average of the points, which is quieter than x. finalize starts there.
        if block.terms and block.geometry.compact:
            average = block.load("average", x)
            block.store(
                "average", x.clone() if average is x else average.lerp_(x, self._weights[0])
            )

    def observe(self, proposals: Sequence[Proposal], k: int, accumulated: bool) -> None:
        group = self.group
        if accumulated:  # the correction then covers only the last batch
            group["trust"] = 0.0
            return
        # Sums over the group, each parameter measured in the units of its own step size.
        correction = move = gradient = 0.0
        for proposal in proposals:
            sizes = proposal.sizes
            for index, (eta, state) in enumerate(zip(proposal.etas, proposal.block.states)):
                if eta:
                    correction += eta * sizes["correction"][index] ** 2
                    move += sizes["move"][index] ** 2 / eta
                    gradient += eta * state["scale"] ** 2
        if not (move and gradient):
            return
        # Step size times curvature: above 1, the full correction overshoots.
        stiffness = math.sqrt(correction / move)
        stiffness = max(stiffness, 0.9 * group.get("stiffness", 0.0) + 0.1 * stiffness)
        # At a kink the correction is noise. Hold it to a falling share of the gradient.
        rate = max(1 / (k - 1), 0.05) if "noise" in group else 1.0
        noise = (1 - rate) * group.get("noise", 0.0) + rate * correction / gradient
        trust = 1 / max(1.0, stiffness**2, noise * k ** (4 / 3))
        group.update(stiffness=stiffness, noise=noise, trust=trust)


class HeavyBall(Estimator):
    """RiemannianSGD's, down to its buffer starting from the raw Euclidean gradient."""

    memory_key = "momentum_buffer"
    memory_is_carried = True

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.momentum = float(group["momentum"])
        self.fresh = 1 - float(group["dampening"])
        if 0 < self.momentum < 1 and self.fresh > 0:
            self.gain = self.fresh / (1 - self.momentum)

    def estimate(
        self,
        block: Block,
        k: int,
        x: Tensor,
        g: Tensor,
        earlier: Earlier | None,
        sizes: dict[str, Any],
    ) -> Estimate:
        if not self.momentum:
            return g.clone(), None, None
        raw = g if block.has(self.memory_key) else block.gradient()  # without weight decay
        gradient = block.geometry.gradient_(x, g.clone())
        buffer = (block.load(self.memory_key, raw) * self.momentum).add_(gradient, alpha=self.fresh)
        if self.group["nesterov"]:
            return None, gradient.add(buffer, alpha=self.momentum), buffer
        return None, buffer, buffer

    def recall(self, block: Block, x: Tensor) -> Tensor | None:
        if self.momentum and block.has(self.memory_key):
            return block.load(self.memory_key, x) / self.gain
        return None


def estimator_of(group: Group) -> Estimator:
    kind = Recursive if group["paper"] else Damped if group["momentum"] is None else HeavyBall
    return kind(group)
