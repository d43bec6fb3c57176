"""The solver's problems through the optimizer's defaults, beside a tuned RiemannianAdam."""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial

import pandas as pd
import torch
from torch import Tensor

from marsadmm_torch import MARSADMM

from ..harness import report
from ..harness.options import Options
from ..harness.runner import walk_rates
from ..harness.store import Results, Row
from ..problems.field import PROBLEMS, Instance
from ..rivals import subgradient

_LEAST_NOISE = 0.01  # of the gradient at the start
_FIRMNESSES = (3.0, 10.0, 100.0, 3000.0)  # weights of a constraint in the rival's loss
_GRID = math.sqrt(10)


def noise_for(instance: Instance, answer: Tensor, seed: int) -> Callable[[], Tensor]:
    """Gaussian, and as large as the objective's Euclidean gradient at the answer."""

    def size_at(x: Tensor) -> float:
        (gradient,) = torch.autograd.grad(instance.value(x := x.clone().requires_grad_()), x)
        return float(gradient.square().mean().sqrt())

    size = max(size_at(answer), _LEAST_NOISE * size_at(instance.start))
    generator = torch.Generator().manual_seed(seed)
    return lambda: size * torch.randn(answer.shape, generator=generator, dtype=answer.dtype)


def trained(instance: Instance, steps: int, noise: Callable[[], Tensor]) -> Tensor:
    x, terms = instance.parameter(), instance.terms
    optimizer = MARSADMM([x], penalty=[g for g, _ in terms], operator=[c for _, c in terms])
    for _ in range(steps):
        x.grad = noise() + (torch.autograd.grad(instance.smooth(x), x)[0] if instance.smooth else 0)
        optimizer.step()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "finalize could not")  # `miss` shows it
        optimizer.finalize()
    return x.detach()


def measured(instance: Instance, best: float, train: Callable[[], Tensor]) -> Row:
    """The value's relative excess, and the largest error in a constraint."""
    try:
        x = train()
        excess = (float(instance.value(x)) - best) / abs(best)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return {"excess": math.inf, "miss": math.inf}
    miss = max((float(own.abs().max()) for own in instance.misses(x)), default=0.0)
    return {"excess": excess if math.isfinite(excess) else math.inf, "miss": miss}


def _row(name: str, options: Options) -> Row:
    results, steps = Results(options.out / "noisy.csv"), options.evaluations(3000)

    @cache
    def problem(seed: int) -> tuple[Instance, Tensor]:
        instance = PROBLEMS[name].drawn(seed)
        return instance, instance.solved(tol=1e-5)[0]

    def run(seed: int, lr: float = 0.0, firmness: float = 0.0) -> pd.DataFrame:
        def rows() -> list[Row]:
            instance, answer = problem(seed)
            best, noise = float(instance.value(answer)), noise_for(instance, answer, seed)
            if not lr:
                return [measured(instance, best, partial(trained, instance, steps, noise))]
            theirs = partial(subgradient.adam, instance, lr, firmness, steps, noise)
            return [measured(instance, best, theirs)]

        key = {"problem": name, "seed": seed, "steps": steps}
        return results.get(key | {"lr": round(lr, 9), "firmness": round(firmness, 6)}, rows)

    def error(lr: float, firmness: float) -> float:
        found = run(0, lr, firmness).iloc[0]
        return max(found.excess, found.miss)

    firmnesses = _FIRMNESSES if problem(0)[0].misses(problem(0)[0].start) else (0.0,)
    first = 0.1 if firmnesses[0] else 0.01
    rates = {own: walk_rates(partial(error, firmness=own), first, _GRID) for own in firmnesses}
    firmness = min(rates, key=lambda own: error(rates[own], own))
    lr = rates[firmness]
    ours = pd.concat(run(seed) for seed in range(options.seeds))
    theirs = pd.concat(run(seed, lr, firmness) for seed in range(options.seeds))
    return {
        "problem": name,
        "within 1%": f"{((ours.excess < 0.01) & (ours.miss < 1e-6)).sum()} of {len(ours)}",
        "our excess": f"{ours.excess.mean():.1e}",
        "our miss": f"{ours.miss.max():.0e}",
        "RiemannianAdam's excess": f"{theirs.excess.mean():.1e}",
        "its miss": f"{theirs.miss.max():.0e}",
        "its settings": f"lr {lr:.1e}" + f", constraints times {firmness:.3g}" * bool(firmness),
    }


def main(options: Options) -> None:
    names = list(filter(options.wants, PROBLEMS))
    if rows := [_row(name, options) for name in (names[:1] if options.quick else names)]:
        report.show(rows, options, "noisy")
