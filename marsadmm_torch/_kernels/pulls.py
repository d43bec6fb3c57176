"""Terms that the C++ does not know. torch works out their pull, and the C++ adds it to the force.

All that may raise comes before the first write.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from torch import Tensor

from .._tensors import dot, laid_like
from .job import Job
from .measure import multiplier


class Pull(NamedTuple):
    """Summed over the terms, and laid out like x."""

    whole: Tensor  # A'w
    prompt: Tensor  # A'(w + lambda): what it has beyond its average
    dual_steps: list[Callable[[], object]]


def pull_of(job: Job) -> Pull:
    x, c, wholes, prompts = job.x.detach(), job.coefficients, [], []
    dual_steps: list[Callable[[], object]] = []
    for term in job.setup.pulling:
        dual, rho = job.tensors[term.dual_key], c.rho * term.factor(job.state)
        inverse, (image, adjoint) = 1 / rho if rho else 0.0, term.operator.at(x)
        u = image.sub(dual, alpha=inverse)
        w = (u - term.prox(u, inverse * job.options.penalty_weight)).mul_(rho)
        wholes.append(adjoint(w))
        prompts.append(adjoint(excess := w + dual))
        dual_steps.append(partial(dual.sub_, excess, alpha=c.dual_added))
    return Pull(_summed(wholes, x), _summed(prompts, x), dual_steps)


def multipliers_of(job: Job) -> Tensor:
    """A' lambda, for a review."""
    return _summed([multiplier(job, term) for term in job.setup.pulling], job.x)


def squared_misses(job: Job) -> Iterator[float]:
    """Of its constraints, in the units of x."""
    for term in job.setup.pulling:
        if term.is_constraint():
            image = term.operator.apply(job.x.detach())
            gap = image - term.prox(image, 0.0)
            yield dot(gap, gap) / term.norm(job.state) ** 2


def _summed(parts: list[Tensor], x: Tensor) -> Tensor:
    return laid_like(sum(parts[1:], parts[0]), x)
