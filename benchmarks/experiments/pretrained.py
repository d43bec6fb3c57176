"""Held-out loss of the untuned optimizer on a pretrained encoder, beside tuned rivals."""

from collections.abc import Iterator
from functools import partial

import geoopt
import torch

from ..harness import report
from ..harness.methods import EUCLIDEAN, UNTUNED, Method, recipe, scheduled
from ..harness.options import Options
from ..harness.runner import Sweep
from ..harness.store import Row
from ..problems import Problem
from ..problems.encoder import Encoder, fine_tuning, post_norm, rotation
from ..rivals.cayley import CayleyAdam, cayley_sgd

OURS, PRODIGY = UNTUNED[1], EUCLIDEAN[1]


def _tuned(name: str, kind: object, **first: float) -> Method:
    return Method(f"{name} (tuned)", scheduled(kind), [first], ("lr",))  # type: ignore[arg-type]


def _jobs(options: Options) -> Iterator[tuple[Problem, int, list[Method]]]:
    """Each problem with its steps and its rivals."""
    encoder, adamw = Encoder(options), partial(torch.optim.AdamW, fused=True)
    yield fine_tuning(encoder, lora=False), 200, [_tuned("AdamW", adamw, lr=3.16e-4), PRODIGY]
    yield fine_tuning(encoder, lora=True), 200, [_tuned("AdamW", adamw, lr=3.16e-3), PRODIGY]
    scratch = post_norm(encoder, 32, 2) if options.quick else post_norm(encoder)
    yield scratch, 300, [_tuned("AdamW", adamw, lr=1e-3), PRODIGY]
    rotating = [
        _tuned("Cayley SGD", cayley_sgd, lr=10.0, momentum=0.9),
        _tuned("RiemannianAdam", geoopt.optim.RiemannianAdam, lr=1.0),
        _tuned("Adam through Cayley's map", CayleyAdam, lr=0.01),
        Method("MARSADMM.adamw (tuned)", recipe, [{"lr": 0.00316}], ("lr",)),
    ]
    yield rotation(encoder), 100, rotating


def main(options: Options) -> None:
    sweep = Sweep("pretrained", options, checkpoints=1, fine=not options.quick)
    rows: list[Row] = []
    for problem, steps, rivals in _jobs(options):
        if not options.wants(problem.name):
            continue
        runs = sweep.compare(problem, [OURS, *rivals], options.evaluations(steps))
        if options.tune_only:
            continue
        last = report.finals(runs)
        ours = last[last.method == OURS.name].objective.mean()
        rows += [
            {
                "job": problem.name,
                "method": method,
                "held-out loss": report.spread(own.objective, 4),
                "ours over it": f"{ours / own.objective.mean():.3f}",
                "seconds": f"{own.seconds.mean():.3g}",
                "settings": report.settings(own),
            }
            for method, own in last.groupby("method", sort=False)
        ]
    if rows:
        report.show(rows, options, "pretrained")
