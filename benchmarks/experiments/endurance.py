"""The defaults on long runs, beside a tuned Adam. The headline is the worst ratio."""

import json
import math
import multiprocessing
import os
import re
import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import geoopt
import schedulefree
import torch
from torch import Tensor

from ..data.files import MissingDataError
from ..harness import report
from ..harness.methods import EUCLIDEAN, UNTUNED, Method, Settings, Standard, scheduled
from ..harness.options import Options
from ..harness.runner import run, search
from ..harness.store import Row, remembered
from ..problems import Params, Problem
from ..problems.endurance import TASKS

STEPS = 12_000
# The rivals' settings and losses. To renew them, delete this file and copy a run's in its place.
STORED = Path(__file__).with_name("endurance-rivals.json")


class Outcome(NamedTuple):
    task: str
    batch_size: int
    losses: dict[str, list[float]]  # by method, for each seed
    rivals: dict[str, Any]  # what `STORED` has, or is to have, of this task


def _schedule_free(problem: Problem, params: Params, budget: int, lr: float) -> Standard:
    optimizer = schedulefree.AdamWScheduleFree(list(params), lr, warmup_steps=budget // 20)
    return Standard(problem, params, optimizer, None)


def _given(method: Method, convert: Callable[[Tensor], Tensor]) -> Method:
    """The method, with its gradients in the one layout that it takes."""

    def build(problem: Problem, params: Params, budget: int, **settings: float) -> Any:
        for param in params:
            param.register_post_accumulate_grad_hook(lambda p: setattr(p, "grad", convert(p.grad)))
        return method.build(problem, params, budget, **settings)

    return replace(method, build=build)


def _adam(name: str, kind: Callable[..., Any]) -> Method:
    return Method(name, scheduled(kind), [{"lr": 0.0316}], ("lr",))


ADAM = _adam("Adam", partial(torch.optim.Adam, fused=True))
RIEMANNIAN_ADAM = _adam("RiemannianAdam", geoopt.optim.RiemannianAdam)
SPARSE_ADAM = _adam("SparseRiemannianAdam", geoopt.optim.SparseRiemannianAdam)
PRODIGY = EUCLIDEAN[1]
SCHEDULE_FREE = Method("Schedule-Free", _schedule_free, [{"lr": 0.0316}], ("lr",))


def _rivals(problem: Problem, sparse: bool) -> list[Method]:
    """Prodigy and Schedule-Free know no manifolds."""
    dense = [RIEMANNIAN_ADAM] if problem.constrained else [ADAM, PRODIGY, SCHEDULE_FREE]
    if not sparse:
        return dense
    by_rows = _given(SPARSE_ADAM, lambda own: own if own.is_sparse else own.to_sparse(1))
    return [by_rows, *(_given(method, Tensor.to_dense) for method in dense)]


def final_loss(
    problem: Problem, method: Method, settings: Settings, seed: int, steps: int
) -> float:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*float64")  # the loss shows what float32 costs
        return run(problem, method, settings, seed, steps, 1)[0][-1]["objective"]


def _outcome(options: Options, name: str) -> Outcome | str:
    """Or else why the task is left out."""
    try:
        problem = TASKS[name].build(options)
    except MissingDataError as error:
        return f"skipping {name}: {error}"
    steps, seeds = options.evaluations(STEPS), range(options.seeds)
    # The loss at the start tells whether a stored figure is of this very problem.
    prefix = f"{name} | {steps} | {problem.objective(problem.start(0)):.3g}"
    path = options.out / "endurance" / f"{re.sub('[^A-Za-z0-9]+', '-', name)}.json"
    stored, used, losses = json.loads(STORED.read_text()) if STORED.exists() else {}, {}, {}

    def recalled(key: str, compute: Callable[[], Any]) -> Any:
        key = f"{prefix} | {key}"
        used[key] = stored[key] if key in stored else remembered(path, key, compute)
        return used[key]

    for method in _rivals(problem, TASKS[name].sparse):
        tune = partial(search, problem, method, steps, fine=not options.quick)
        settings = recalled(method.name, tune) if method.searched else {}
        one = partial(final_loss, problem, method, settings, steps=steps)
        losses[method.name] = [recalled(f"{method.name} | {s}", partial(one, s)) for s in seeds]
    if not options.tune_only:
        ours = partial(final_loss, problem, UNTUNED[1], {}, steps=steps)
        losses["ours"] = [remembered(path, f"{prefix} | {s}", partial(ours, s)) for s in seeds]
    return Outcome(name, problem.batch_size, losses, used)


def _mean(losses: list[float]) -> float:
    """A rival is not charged for a seed on which it diverges."""
    return statistics.fmean([loss for loss in losses if math.isfinite(loss)] or [math.inf])


def _row(outcome: Outcome) -> tuple[Row, float]:
    ours = outcome.losses["ours"]
    means = {name: _mean(own) for name, own in outcome.losses.items() if name != "ours"}
    best = min((name for name in means if "Adam" in name), key=means.__getitem__)
    ratio = statistics.fmean(ours) / means[best]
    row = {
        "task": outcome.task + " (held out)" * TASKS[outcome.task].held_out,
        "batch": outcome.batch_size,
        "tuned rival": f"{means[best]:.5g} ({best})",
        "ours over it": f"{ratio:.3f}",
        "our worst seed": f"{max(ours) / means[best]:.3f}",
    }
    for name in (PRODIGY.name, SCHEDULE_FREE.name):
        row[name] = f"{means[name] / means[best]:.3f}" if name in means else ""
    return row, ratio


def _summary(label: str, ratios: list[float]) -> list[Row]:
    if not ratios:
        return []
    figures = {"worst": max(ratios), "geometric mean": statistics.geometric_mean(ratios)}
    return [
        {"task": f"**{name}{label}**", "ours over it": f"**{figure:.3f}**"}
        for name, figure in figures.items()
    ]


def main(options: Options) -> None:
    (options.out / "endurance").mkdir(exist_ok=True)
    names, threads = list(filter(options.wants, TASKS)), torch.get_num_threads()
    workers = min(len(names), (os.cpu_count() or 1) // threads)
    if workers > 1 and not options.quick:  # nothing here is timed, so all cores can work
        context = multiprocessing.get_context("spawn")
        slow_first = sorted(names, key=lambda name: not TASKS[name].sparse)
        with context.Pool(workers, torch.set_num_threads, (threads,)) as pool:
            begun = {name: pool.apply_async(_outcome, (options, name)) for name in slow_first}
            found = [begun[name].get() for name in names]
    else:
        found = [_outcome(options, name) for name in names]
    for reason in filter(lambda own: isinstance(own, str), found):
        print(reason, file=sys.stderr)
    outcomes = [own for own in found if isinstance(own, Outcome)]
    rivals = {key: value for own in outcomes for key, value in own.rivals.items()}
    (options.out / STORED.name).write_text(json.dumps(rivals, indent=0) + "\n")
    if outcomes and not options.tune_only:
        rows, ratios = map(list, zip(*map(_row, outcomes)))
        held_out = [ratio for own, ratio in zip(outcomes, ratios) if TASKS[own.task].held_out]
        summary = _summary("", ratios) + _summary(", held out", held_out)
        report.show(summary + rows, options, "endurance")
