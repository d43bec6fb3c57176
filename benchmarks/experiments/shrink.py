"""Held-out loss and measured speed of transformers with neurons cut out, beside other ways."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch

from ..harness.options import Options
from ..harness.runner import walk_rates
from ..harness.store import Results, Row
from ..problems import pruning
from ..problems.pretrained import DECODER, ENCODER, Pretrained, load
from ..problems.pruning import Trial
from ..rivals import neurons

SHARES = (0.5, 0.75)
RIVALS = {
    "Taylor, gradual": neurons.by_taylor,
    "activations": neurons.by_activations,
    "size": neurons.by_size,
}
_FIRST_RATE, _GRID = 2**-11, 2.0
_CONTENDING = 1.1  # a rival that is further behind, at the rate found for others, is not tuned


class Job(NamedTuple):
    name: str
    source: Pretrained
    start: Callable[[int], Trial]
    steps: int


def _jobs(options: Options) -> Iterator[Job]:
    steps = options.evaluations(200)
    for model in [options.model] if options.model else [ENCODER, DECODER]:
        source = load(model, options)
        for how, build in (("fine-tuned", pruning.fine_tuning), ("distilled", pruning.distilling)):
            if options.wants(name := f"{source.name}, {how}"):
                yield Job(name, source, build(source, steps, True), steps)


def _rival(job: Job, method: str, share: float, seed: int, lr: float) -> list[Row]:
    trial, began = job.start(seed), time.perf_counter()
    RIVALS[method](trial, share, lr)
    seconds = time.perf_counter() - began
    with torch.no_grad():
        return [{"loss": trial.error(), "seconds": seconds}]


def _rivals(job: Job, share: float, results: Results, options: Options) -> list[pd.DataFrame]:
    """Best first. They are tuned on seed 0, and the best one there goes on to the other seeds."""

    def run(method: str, lr: float, seed: int = 0) -> pd.DataFrame:
        key = {"job": job.name, "steps": job.steps, "share": share, "method": method}
        key |= {"seed": seed, "lr": lr}
        return results.get(key, partial(_rival, job, method, share, seed, lr))

    def loss(method: str, lr: float) -> float:
        return run(method, lr).loss.fillna(math.inf).iloc[0]

    rates, lr, least = {}, _FIRST_RATE, math.inf
    for method in RIVALS:
        if loss(method, lr) < _CONTENDING * least:
            lr = walk_rates(partial(loss, method), lr, _GRID)
        rates[method], least = lr, min(least, loss(method, lr))
    best, *others = sorted(rates, key=lambda method: loss(method, rates[method]))
    winner = pd.concat(run(best, rates[best], seed) for seed in range(options.seeds))
    return [winner, *(run(method, rates[method]) for method in others)]


def main(options: Options) -> None:
    results = Results(options.out / "shrink.csv")
    for job in _jobs(options):
        for share in SHARES:
            _rivals(job, share, results, options)
