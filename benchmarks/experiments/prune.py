"""Held-out error against the share of zeros, beside other ways of pruning."""

import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from marsadmm_torch import MARSADMM, Sparsity, orthogonal

from .. import data
from ..harness import report
from ..harness.options import Options
from ..harness.runner import walk_rates
from ..harness.store import Results, Row
from ..problems import pruning
from ..problems.pretrained import ENCODER, load
from ..problems.pruning import Level, Trial
from ..rivals import pruning as rivals

_GRID = 2.0
_CONTENDING = 1.1  # a rival that is further behind, at the rate found for others, is not tuned


class Pruner(NamedTuple):
    name: str
    prune: Callable[..., None]  # (trial, level), and lr if it is tuned
    tuned: bool = False


class Job(NamedTuple):
    name: str
    error: str
    start: Callable[[int], Trial]
    steps: int
    levels: list[Level]
    ours: list[Pruner]
    rivals: list[Pruner]
    first_lr: float


def _ours(trial: Trial, level: Level, shared: bool = False, constrain: bool = False) -> None:
    for layer in trial.layers if constrain else []:
        orthogonal(layer)
    count = Sparsity(
        level.share, of=level.of, shared=shared and not level.of, ramp=trial.steps // 2
    )
    optimizer = MARSADMM(rivals.others_of(trial))
    optimizer.add_param_group({"params": rivals.weights_of(trial), "penalty": count})
    for loss in trial.losses:
        loss.backward()
        optimizer.step()
    optimizer.finalize()


OURS, SHARED = Pruner("ours", _ours), Pruner("ours", partial(_ours, shared=True))
ORTHOGONAL = Pruner("ours, orthogonal", partial(_ours, constrain=True))
BY_LAYER = Pruner("gradual, by layer", partial(rivals.gradual, shared=False), tuned=True)
GLOBAL = Pruner("gradual, global", partial(rivals.gradual, shared=True), tuned=True)
ONE_SHOT = [Pruner("Wanda", rivals.wanda), Pruner("layer-wise ADMM", rivals.layerwise_admm)]
PROXIMAL = [Pruner("torchao", rivals.proximal, True)] if importlib.util.find_spec("torchao") else []


def image_jobs(options: Options) -> Iterator[Job]:
    dataset = next(data.chosen(["mnist", "digits"], options)) or data.load("digits", options)
    steps, levels = options.evaluations(2000), [Level(s) for s in (0.5, 0.9, 0.95, 0.98)]
    for name, build, pruned, own, ours, theirs in (
        ("MLP", pruning.mlp, [1], levels, [OURS, ORTHOGONAL], [BY_LAYER]),
        ("CNN", pruning.cnn, [2, 5], levels, [OURS, ORTHOGONAL], [BY_LAYER]),
        ("MLP, both layers", pruning.mlp, [1, 3], [Level(0.99)], [SHARED], [BY_LAYER, GLOBAL]),
    ):
        start = pruning.from_scratch(dataset, build, pruned, steps)
        yield Job(f"{dataset.name} {name}", "error, %", start, steps, own, ours, theirs, 2**-7)


def _encoder_jobs(options: Options) -> Iterator[Job]:
    try:
        encoder = load(options.model or ENCODER, options)
    except data.DataError as error:
        if options.model or options.text:
            raise
        print(f"skipping the encoder: {error}", file=sys.stderr)
        return
    steps, gradual = options.evaluations(200), [BY_LAYER, GLOBAL]
    levels = [Level(0.5), Level(0.8), Level(0.9), Level(0.5, of=4)]
    for name, error_name, build, own, theirs in (
        ("distilled", "1 - cosine", pruning.distilling, levels, gradual + PROXIMAL + ONE_SHOT),
        ("fine-tuned", "loss", pruning.fine_tuning, levels[1:2], gradual),
    ):
        if options.wants(name := f"{encoder.name}, {name}"):
            yield Job(name, error_name, build(encoder, steps), steps, own, [SHARED], theirs, 2**-11)


def measured(job: Job, pruner: Pruner, level: Level, seed: int, lr: float) -> list[Row]:
    trial, began = job.start(seed), time.perf_counter()
    pruner.prune(trial, level, *([lr] if pruner.tuned else []))
    seconds, weights = time.perf_counter() - began, rivals.weights_of(trial)
    zeros = sum(int((weight == 0).sum()) for weight in weights) / sum(map(torch.numel, weights))
    with torch.no_grad():
        return [{"error": trial.error(), "zeros": zeros, "seconds": seconds}]


def _compare(job: Job, level: Level, results: Results, options: Options) -> pd.DataFrame:
    """The rivals are tuned on seed 0. The best one there goes on to the other seeds."""

    def run(pruner: Pruner, seed: int, lr: float = 0.0) -> pd.DataFrame:
        key = {"job": job.name, "steps": job.steps, "method": pruner.name, "level": str(level)}
        key |= {"seed": seed, "lr": lr}
        return results.get(key, partial(measured, job, pruner, level, seed, lr))

    def error(pruner: Pruner, lr: float) -> float:
        return run(pruner, 0, lr).error.fillna(torch.inf).iloc[0]

    rates: dict[Pruner, float] = {}
    lr, least = job.first_lr, torch.inf
    for pruner in job.rivals:
        if pruner is GLOBAL and level.of:
            continue
        contends = pruner.tuned and error(pruner, lr) < _CONTENDING * least
        lr = walk_rates(partial(error, pruner), lr, _GRID) if contends else lr
        rates[pruner] = lr if pruner.tuned else 0.0
        least = min(least, error(pruner, rates[pruner]))
    best = min(rates, key=lambda pruner: error(pruner, rates[pruner]))
    runs = [run(pruner, 0, rate) for pruner, rate in rates.items()]
    runs += [run(best, seed, rates[best]) for seed in range(1, options.seeds)]
    if not options.tune_only:
        runs += [run(pruner, seed) for pruner in job.ours for seed in range(options.seeds)]
    return pd.concat(runs).assign(best=best.name, measure=job.error)


def _row(runs: pd.DataFrame) -> Row:
    first, methods = runs.iloc[0], dict(list(runs.groupby("method", sort=False)))
    ours, best = methods.pop(OURS.name), methods.pop(first.best)
    exact = methods.pop(ORTHOGONAL.name, None)
    return {
        "job": f"{first.job}: {first.measure}",
        "zeros": first.level,
        "ours": report.spread(ours.error, 3),
        "best rival": f"{report.spread(best.error, 3)} ({first.best}, lr {best.lr.iloc[0]:.1g})",
        "ours over it": f"{ours.error.mean() / best.error.mean():.2f}",
        "seconds, ours / its": f"{ours.seconds.mean():.3g} / {best.seconds.mean():.3g}",
        "other rivals, on seed 0": "; ".join(
            f"{name} {own.error.mean():.3g}" for name, own in methods.items()
        ),
        "ours, orthogonal (fewest zeros)": (
            "" if exact is None else f"{report.spread(exact.error, 3)} ({exact.zeros.min():.3%})"
        ),
    }


def _plot(found: pd.DataFrame, options: Options) -> None:
    jobs = [own for _, own in found.groupby("job", sort=False) if own.level.nunique() > 1]
    figure = Figure(figsize=(4 * len(jobs), 3.6), layout="constrained")
    for panel, own in zip(figure.subplots(1, len(jobs), squeeze=False)[0], jobs):
        for method, rows in own.groupby("method", sort=False):
            errors = rows.groupby("level", sort=False).error.mean()
            panel.plot(errors, "o" if str(method).startswith(OURS.name) else "x", label=method)
        panel.set(xlabel="zeros", ylabel=f"held-out {own.measure.iloc[0]}")
        panel.set_title(own.job.iloc[0], fontsize=9)
        panel.legend(fontsize=8, loc="upper left")
    figure.savefig(options.out / "prune.png", dpi=90)


def main(options: Options) -> None:
    """`--dataset` alone picks the image jobs, and `--model` or `--text` alone the encoder's."""
    results, texts = Results(options.out / "prune.csv"), bool(options.model or options.text)
    jobs = list(image_jobs(options)) if options.dataset or not texts else []
    jobs += _encoder_jobs(options) if texts or not options.dataset else []
    cases = [
        (job, level)
        for job in jobs
        for level in (job.levels[:2][-1:] if options.quick else job.levels)
        if options.wants(job.name)
    ]
    runs = [
        _compare(job, level, results, options)
        for job, level in tqdm(cases, leave=False, disable=None)
    ]
    if runs and not options.tune_only:
        report.show([_row(own) for own in runs], options, "prune")
        if not options.quick and any(len(job.levels) > 1 for job, _ in cases):
            _plot(pd.concat(runs), options)
