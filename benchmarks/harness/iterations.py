"""A whole iteration on a small parameter, beside RiemannianAdam with the penalty in its loss."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from marsadmm_torch import L1, MARSADMM, FiniteDifference, GroupLasso, NonNegative

from .options import Options
from .runner import now
from .store import Row

_ROUND = 8  # iterations


class Case(NamedTuple):
    name: str
    manifold: geoopt.Manifold
    shape: tuple[int, ...]
    options: dict[str, Any]
    in_the_loss: Callable[[Tensor], Tensor] | None


def _cases(device: torch.device) -> Iterator[Case]:
    dense, groups, l1 = torch.randn(100, 300, device=device) / 17, GroupLasso(0.01), L1(0.01)
    terms: dict[str, tuple[dict[str, Any], Callable[[Tensor], Tensor]]] = {
        "GroupLasso": ({"penalty": groups}, groups),
        "NonNegative": ({"penalty": NonNegative()}, lambda x: x.neg().relu().sum()),
        "FiniteDifference": (
            {"penalty": l1, "operator": FiniteDifference()},
            lambda x: l1(x.diff(dim=0)),
        ),
        "dense operator": ({"penalty": l1, "operator": dense}, lambda x: l1(dense @ x)),
    }
    for manifold, shape in ((geoopt.EuclideanStiefel(), (300, 8)), (geoopt.Sphere(), (300,))):
        yield from (Case(name, manifold, shape, *own) for name, own in terms.items())
    yield Case("no penalty", geoopt.PoincareBall().to(device), (500, 8), {}, None)


def _rounds(case: Case, is_ours: bool, device: torch.device) -> Iterator[float]:
    """The seconds of each round."""
    torch.manual_seed(0)
    x = geoopt.ManifoldParameter(case.manifold.random(*case.shape).to(device), case.manifold)
    batches = torch.randn(_ROUND, 32, case.shape[0], device=device)
    optimizer = MARSADMM([x], **case.options) if is_ours else geoopt.optim.RiemannianAdam([x], 0.01)
    while True:
        began = now(device)
        for batch in batches:
            optimizer.zero_grad()
            loss = (batch @ x - 1).square().mean()
            (loss if is_ours or not case.in_the_loss else loss + case.in_the_loss(x)).backward()
            optimizer.step()
        yield (now(device) - began) / _ROUND


def rows(options: Options) -> list[Row]:
    found = []
    for case in _cases(options.device):
        name = f"{type(case.manifold).__name__} {'x'.join(map(str, case.shape))}, {case.name}"
        if options.wants(name):
            both = zip(*(_rounds(case, own, options.device) for own in (True, False)))
            times = [next(both) for _ in range(2 if options.quick else 60)]
            ours, theirs = map(statistics.median, zip(*times))
            row = {"case": name, "RiemannianAdam µs": f"{theirs * 1e6:.0f}"}
            found.append(row | {"ours µs": f"{ours * 1e6:.0f}", "speed-up": f"{theirs / ours:.2f}"})
    return found
