"""Switches each part of the default rule off in turn. A ratio below 1 means that it does harm."""

import math
import statistics
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple
from unittest import mock

import pandas as pd
import torch

from marsadmm_torch._rules.surges import change_of_scale

from ..data.files import MissingDataError
from ..harness import report
from ..harness.finetune import EVENTS, OURS, Event, fine_tune
from ..harness.methods import UNTUNED
from ..harness.options import Options
from ..harness.runner import run
from ..harness.store import Results, Row
from ..problems import Problem, suite
from ..problems.endurance import TASKS
from ..problems.field import PROBLEMS
from ..problems.pretrained import ENCODER, WHOLE, load
from . import endurance, noisy, prune

# What to set in marsadmm_torch._rules, to be without each part.
PARTS: dict[str, dict[str, Any]] = {
    "the debt": {"defaults.weighed": lambda _, onward, __: (math.copysign(2, -onward), 0.0)},
    "discounting a random walk": {"reach._DOUBT": 1e-30},
    "shrinking the reach": {"reach._can_be_spoilt": lambda *_: False},
    "the limit on noisy steps": {"reach._NOISY_STEP": math.inf},
    "lifting it far from the start": {"reach._farness": lambda *_: 1.0},
    "the limit on the reach": {"reach.OPEN_REACH": math.inf},
    "clipping": {"defaults.clip": lambda _, square: square},
    "raising the ceiling": {"surges._RISE": 1.0},
    "following a lasting change": {
        "defaults.change_of_scale": lambda *given: (*change_of_scale(*given)[:2], 1.0)
    },
    "the bound": {"defaults.BOUND": 1e9},
    "memories for a force that dies away": {"averages.QUIET": 1e-30},
    "the memory for a force without noise": {"averages._signal_share": lambda *_: 0.0},
    "the new force's share": {"averages._FRESH": 0.0},
    "the force's share in rho": {"stiffness._NOISE_SHARE": 0.0},
    "the average of points": {"averages.WINDOW": 1e12},
}
_FOR_EVENTS = ("clipping", "raising the ceiling", "following a lasting change")
# Fine-tuning has noise, and no penalty.
_NOT_FOR_MODELS = ("the force's share in rho",)
_LONG = ("logistic, w8a", "logistic, a rare event", "logistic, breast cancer in raw units")
_NETWORKS = ("digits network", "mnist network", "mnist CNN", "mnist RNN")


class Trial(NamedTuple):
    kind: str
    name: str
    loss: Callable[[int], float]  # for a seed


def _small(problem: Problem, budget: int, seed: int) -> float:
    return run(problem, UNTUNED[1], {}, seed, budget, 1)[0][-1]["objective"]


def _pruned(job: prune.Job, seed: int) -> float:
    return prune.measured(job, job.ours[0], job.levels[0], seed, 0.0)[0]["error"]


def _exact(name: str, seed: int) -> float:
    """The distance from the answer after a run without noise, down to 1e-8."""
    instance = PROBLEMS[name].drawn(seed)
    instance.start *= 100 if "SPD" in name else 1
    try:
        x = noisy.trained(instance, 1000, lambda: 0 * instance.start)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return math.inf
    return max(instance.error(x) if instance.error else 0.0, 1e-8)


def _trials(options: Options) -> Iterator[Trial]:
    for kind, problem, budget in suite.entries(options):
        if kind == "smooth" or (kind == "network" and problem.name.startswith(_NETWORKS)):
            yield Trial(kind, problem.name, partial(_small, problem, budget))
    for name in () if options.quick else _LONG:
        with suppress(MissingDataError):
            problem = TASKS[name].build(options)
            yield Trial("long run", name, partial(_small, problem, endurance.STEPS))
    for job in () if options.quick else islice(prune.image_jobs(options), 1):
        yield Trial("pruned MLP", job.name, partial(_pruned, job))
    for name in () if options.quick else ("eigenvector on a sphere", "likelihood on SPD", "lasso"):
        yield Trial("no noise", name, partial(_exact, name))
    source = cache(partial(load, options=options, encoder_layers=3))

    def tuned(model: str, event: Event, seed: int) -> float:
        steps = options.evaluations(200)
        return fine_tune(source(model), False, event, OURS, 0.0, seed, steps)[0]["loss"]

    models = [options.model] if options.model else [] if options.quick else [ENCODER, [*WHOLE][-1]]
    for model in models:
        yield Trial(model.split("/")[-1].split("_")[0], model, partial(tuned, model, Event()))
    for event in (EVENTS[0], EVENTS[2]) if models else ():
        yield Trial("events", event.name, partial(tuned, models[0], event))


def _concerns(part: str, trial: Trial) -> bool:
    if trial.kind == "events":
        return part in _FOR_EVENTS
    return part not in _NOT_FOR_MODELS or "/" not in trial.name


def _losses(part: str, trial: Trial, results: Results, options: Options) -> pd.Series:
    def rows(seed: int) -> list[Row]:
        with ExitStack() as patches:
            for name, value in PARTS.get(part, {}).items():
                patches.enter_context(mock.patch(f"marsadmm_torch._rules.{name}", value))
            return [{"loss": trial.loss(seed)}]

    key = {"without": part, "problem": trial.name}
    seeds = range(1 if trial.kind == "events" else options.seeds)
    return pd.concat(results.get(key | {"seed": s}, partial(rows, s)) for s in seeds).loss


def main(options: Options) -> None:
    results, trials, table = Results(options.out / "ablation.csv"), list(_trials(options)), []
    for part in filter(options.wants, PARTS):
        ratios: dict[str, list[float]] = {}
        for trial in filter(partial(_concerns, part), trials):
            without, whole = (_losses(own, trial, results, options) for own in (part, "nothing"))
            ratios.setdefault(trial.kind, []).append(without.mean() / whole.mean())
        row = {"without": part}
        for kind, own in ratios.items():
            span = f" ({min(own):.3g} to {max(own):.3g})" * (len(own) > 1)
            row[kind] = f"{statistics.geometric_mean(own):.3g}{span}"
        table.append(row)
    if table:
        report.show(table, options, "ablation")
