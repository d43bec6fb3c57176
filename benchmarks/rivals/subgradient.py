"""First-order methods with the penalties in the loss, and each constraint as an exact penalty."""

import math
from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from ..problems.field import Instance


class Run(NamedTuple):
    x: Tensor
    steps: int


def penalised(instance: Instance, x: Tensor, firmness: float) -> Tensor:
    return sum((firmness * own.norm() for own in instance.misses(x)), instance.value(x))


def geometric(
    instance: Instance,
    first: float,
    decay: float,
    firmness: float = 0.0,
    is_done: Callable[[Tensor], bool] = lambda _: False,
) -> Run:
    """The Riemannian subgradient method. Its step's length falls until it is 1e-11 of the first."""
    x, manifold = instance.start.clone(), instance.manifold
    for step in range(round(math.log(1e-11) / math.log(decay))):
        (gradient,) = torch.autograd.grad(penalised(instance, x.requires_grad_(), firmness), x)
        direction = manifold.egrad2rgrad(x := x.detach(), gradient)
        x = manifold.retr(x, direction * (-first * decay**step / float(direction.norm() + 1e-300)))
        if step % 10 == 0 and is_done(x):
            break
    return Run(x, step + 1)


def adam(
    instance: Instance, lr: float, firmness: float, steps: int, noise: Callable[[], Tensor]
) -> Tensor:
    """RiemannianAdam, with a warm-up and linear decay."""
    x = instance.parameter()
    optimizer = geoopt.optim.RiemannianAdam([x], lr)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * min(20 * (step + 1) / steps, 1 - step / steps)
        x.grad = torch.autograd.grad(penalised(instance, x, firmness), x)[0] + noise()
        optimizer.step()
    return x.detach()
