"""Runs, tunes and sweeps methods on problems."""

import json
import math
import time
from collections.abc import Callable, Sequence
from functools import cache, partial

import pandas as pd
import torch
from tqdm import tqdm

from ..problems import Params, Problem
from .methods import Method, Settings
from .options import Options
from .store import Results, Row, remembered

_GRID = math.sqrt(10)
_LONGEST_WALK = 12


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def run(
    problem: Problem, method: Method, settings: Settings, seed: int, budget: int, checkpoints: int
) -> tuple[list[Row], Params]:
    """One row at the start and at each checkpoint. The clock stops while a row is made."""
    params, batches = problem.start(seed), problem.batches(seed)
    stepper = method.build(problem, params, budget, **settings)
    steps = max(budget // stepper.cost, 1)
    # Quadratic spacing: most of the progress is made early.
    stops = sorted({math.ceil(steps * (i / checkpoints) ** 2) for i in range(checkpoints + 1)})
    rows, seconds, diverged = [], 0.0, False
    for done, stop in zip([0, *stops], stops):
        began = now(problem.device)
        try:
            for _ in range(stop - done):
                if stepper.cost == 1 and stepper.evaluations >= stop:
                    break  # a closure's second evaluations are charged too
                stepper.step(next(batches))
            if stop == steps:
                stepper.finish()
        except (FloatingPointError, torch.linalg.LinAlgError):
            diverged = True
        seconds += now(problem.device) - began
        objective = math.nan if diverged else problem.objective(params)
        x = params[0].detach()
        rows.append(
            {
                "step": stop,
                "evaluations": stepper.evaluations,
                "seconds": seconds,
                "objective": objective if math.isfinite(objective) else math.inf,
                "zeros": float((x == 0).float().mean()),
                "nonzeros_per_column": float(x.count_nonzero() / x[0].numel()),
            }
        )
    return rows, params


def search(problem: Problem, method: Method, budget: int, fine: bool = False) -> Settings:
    """Walk a grid of ratio sqrt(10), on seed 0, until no neighbour is better."""

    @cache
    def cached(encoded: str) -> float:
        return run(problem, method, json.loads(encoded), 0, budget, 1)[0][-1]["objective"]

    def score(settings: Settings) -> float:
        return cached(json.dumps(_rounded(settings)))

    def walk(best: Settings, ratio: float) -> Settings:
        for name in method.searched:
            for factor in (1 / ratio, ratio):
                for _ in range(_LONGEST_WALK):
                    trial = best | {name: best[name] * factor}
                    diverging = score(best) == math.inf and factor < 1
                    if not (diverging or score(trial) < score(best) - 1e-6 * abs(score(trial))):
                        break
                    best = trial
        return best

    best = min((walk(variant, _GRID) for variant in method.variants), key=score)
    return _rounded(walk(best, math.sqrt(_GRID)) if fine else best)


def walk_rates(loss: Callable[[float], float], lr: float, ratio: float) -> float:
    """The rate on a grid of that ratio, found from `lr`, at which no neighbour is better."""
    for factor in (ratio, 1 / ratio):
        while loss(lr * factor) < loss(lr):
            lr *= factor
    return lr


def _rounded(settings: Settings) -> Settings:
    return {name: float(f"{value:.3g}") for name, value in settings.items()}


class Sweep:
    def __init__(
        self, name: str, options: Options, checkpoints: int = 30, fine: bool = False
    ) -> None:
        self.options, self.checkpoints, self.fine = options, checkpoints, fine
        self.results = Results(options.out / f"{name}.csv")
        self.tuning = options.out / f"{name}-tuning.json"

    def settings(self, problem: Problem, method: Method, budget: int) -> Settings:
        if not method.searched:
            return method.variants[0]
        key = f"{problem.name} | {method.name} | {budget}"
        return remembered(self.tuning, key, lambda: search(problem, method, budget, self.fine))

    def key(self, problem: Problem, method: str, seed: int, budget: int) -> Row:
        return {
            "problem": problem.name,
            "method": method,
            "seed": seed,
            "budget": budget,
            "batch_size": problem.batch_size,
            "device": str(problem.device),
            "threads": torch.get_num_threads(),
        }

    def compare(
        self, problem: Problem, methods: Sequence[Method], budget: int | list[int]
    ) -> pd.DataFrame:
        """All rows of all seeds. Methods take turns, so that a slow spell hits them alike."""
        progress = partial(tqdm, leave=False, mininterval=1, disable=None)
        budgets = [budget] * len(methods) if isinstance(budget, int) else budget
        chosen = [
            (own, method, self.settings(problem, method, own))
            for own, method in zip(budgets, progress(methods, desc=f"tuning {problem.name}"))
        ]
        if self.options.tune_only:
            return pd.DataFrame()
        jobs = [(seed, *pair) for seed in range(self.options.seeds) for pair in chosen]
        return pd.concat(self._rows(problem, *job) for job in progress(jobs, problem.name))

    def _rows(
        self, problem: Problem, seed: int, budget: int, method: Method, settings: Settings
    ) -> pd.DataFrame:
        def rows() -> list[Row]:
            run(problem, method, settings, seed, min(budget, 4), 1)  # torch loads code lazily
            return run(problem, method, settings, seed, budget, self.checkpoints)[0]

        key = self.key(problem, method.name, seed, budget) | {"settings": json.dumps(settings)}
        return self.results.get(key, rows)
