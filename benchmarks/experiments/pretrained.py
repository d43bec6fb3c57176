"""Held-out loss of the untuned optimizer on pretrained models, beside tuned rivals."""

import math
from collections.abc import Iterator
from functools import partial

import geoopt
import pandas as pd

from ..harness import report
from ..harness.finetune import ADAMW, CLIPPED, EVENTS, OURS, PRODIGY, Event, fine_tune
from ..harness.methods import EUCLIDEAN, UNTUNED, Method, recipe, scheduled
from ..harness.options import Options
from ..harness.runner import Sweep, walk_rates
from ..harness.store import Results, Row
from ..problems import Problem
from ..problems.encoder import post_norm, rotation
from ..problems.pretrained import DECODER, ENCODER, WHOLE, Decoder, Encoder, Pretrained, load
from ..rivals.cayley import CayleyAdam, cayley_sgd

VISION = ["google/vit-base-patch16-224", "timm/resnet18.a1_in1k", *WHOLE]
MODELS = [ENCODER, "google/flan-t5-small", DECODER, *VISION]
_GRID = 2.0
_ENCODER_LAYERS = 3  # the first ones, to save time


def _fine_tuning(source: Pretrained, lora: bool, event: Event, options: Options) -> Row | None:
    """The rivals are tuned on seed 0. The best one there goes on to the other seeds."""
    results, steps = Results(options.out / "pretrained-tuning.csv"), options.evaluations(200)
    job = f"{source.name}, {'LoRA' if lora else 'all weights'}"
    if not options.wants(f"{job}, {event.name or 'no event'}"):
        return None

    def run(method: str, lr: float = 0.0, seed: int = 0) -> pd.DataFrame:
        own = event if method == OURS else event.for_rivals()
        key = {"job": job, "event": own.name or "none", "method": method, "lr": lr}
        key |= {"seed": seed, "steps": steps}
        return results.get(key, partial(fine_tune, source, lora, own, method, lr, seed, steps))

    def loss(method: str, lr: float = 0.0) -> float:
        return run(method, lr).loss.fillna(math.inf).iloc[0]

    lr = walk_rates(partial(loss, CLIPPED), source.usual_rate * (8 if lora else 1), _GRID)
    rates = {CLIPPED: lr} | ({} if event.name else {ADAMW: lr, PRODIGY: 0.0})
    best = min(rates, key=lambda method: loss(method, rates[method]))
    theirs = pd.concat(run(best, rates[best], seed) for seed in range(options.seeds))
    if options.tune_only:
        return None
    ours = pd.concat(run(OURS, seed=seed) for seed in range(options.seeds))
    row: Row = {"event": event.name} if event.name else {"job": job}
    row |= {
        "ours": report.spread(ours.loss, 4),
        "best rival": f"{report.spread(theirs.loss, 4)} ({best}, lr {rates[best]:.1e})",
        "ours over it": f"{ours.loss.mean() / theirs.loss.mean():.3f}",
    }
    others = [f"{name} {loss(name, rate):.4g}" for name, rate in rates.items() if name != best]
    return row | ({"other rivals, on seed 0": "; ".join(others)} if others else {})


def _tuned(name: str, kind: object, **first: float) -> Method:
    return Method(f"{name} (tuned)", scheduled(kind), [first], ("lr",))  # type: ignore[arg-type]


def _jobs(encoder: Encoder, options: Options) -> Iterator[tuple[Problem, int, list[Method]]]:
    """The problems that are made from the encoder, each with its steps and its rivals."""
    scratch = post_norm(encoder, 32, 2) if options.quick else post_norm(encoder)
    yield scratch, 300, [Method(EUCLIDEAN[0].name, EUCLIDEAN[0].build, [{"lr": 1e-3}], ("lr",))]
    rotating = [
        _tuned("Cayley SGD", cayley_sgd, lr=3.16, momentum=0.9),
        _tuned("RiemannianAdam", geoopt.optim.RiemannianAdam, lr=1.0),
        _tuned("Adam through Cayley's map", CayleyAdam, lr=0.01),
        Method("MARSADMM.adamw (tuned)", recipe, [{"lr": 0.00316}], ("lr",)),
    ]
    yield rotation(encoder), 100, rotating


def _from_the_encoder(encoder: Encoder, options: Options) -> Iterator[Row]:
    sweep, ours = Sweep("pretrained", options, checkpoints=1, fine=not options.quick), UNTUNED[1]
    for problem, steps, rivals in _jobs(encoder, options):
        if not options.wants(problem.name):
            continue
        budget = options.evaluations(steps)
        runs = sweep.compare(problem, [ours, *rivals], budget)
        if options.tune_only:
            continue
        by_method = dict(list(report.finals(runs).groupby("method", sort=False)))
        for method, own in by_method.items():
            ratio = by_method[ours.name].objective.mean() / own.objective.mean()
            row = {
                "job": problem.name,
                "method": method,
                "held-out loss": report.spread(own.objective, 4),
                "ours over it": f"{ratio:.3f}",
                "seconds": f"{own.seconds.mean():.3g}",
                "settings": report.settings(own),
            }
            if method != ours.name and problem.constrained:
                arrival = _seconds_to(own.objective.mean(), sweep, problem, budget)
                row["our time to its loss, over its"] = f"{arrival / own.seconds.mean():.2f}"
            yield row


def _seconds_to(target: float, sweep: Sweep, problem: Problem, budget: int) -> float:
    """Of our shortest run that ends as low, among runs of 10% to 200% of the budget."""
    for steps in sorted({max(budget * tenths // 10, 1) for tenths in range(1, 21)}):
        last = report.finals(sweep.compare(problem, [UNTUNED[1]], steps))
        if last.objective.mean() <= target:
            return last.seconds.mean()
    return math.inf


def main(options: Options) -> None:
    tables: dict[str, list[Row | None]] = {"": [], "-events": [], "-rotation": []}
    for name in [options.model] if options.model else MODELS:
        source = load(name, options, _ENCODER_LAYERS)
        is_main = isinstance(source, Encoder) and name == (options.model or ENCODER)
        for lora in (False, True) if is_main or isinstance(source, Decoder) else (False,):
            tables[""].append(_fine_tuning(source, lora, Event(), options))
        if is_main and isinstance(source, Encoder):
            tables["-events"] += [_fine_tuning(source, False, own, options) for own in EVENTS]
            if not options.bfloat16:  # these two problems have no autocast
                tables["-rotation"] += _from_the_encoder(Encoder(name, options), options)
    for suffix, rows in tables.items():
        if found := [row for row in rows if row]:
            report.show(found, options, f"pretrained{suffix}")
