"""`minimize`, with no option but the residual that is asked for, beside other solvers."""

import itertools
import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import pandas as pd
import torch

from ..harness import report, verdicts
from ..harness.meters import peak_bytes
from ..harness.options import Options
from ..harness.store import Results, Row, remembered
from ..problems.field import PROBLEMS, PUBLISHED_MODES, Entry, Instance, modes
from ..rivals import rpn_cg, smooth, subgradient

_RPN_CG_RESIDUAL = 1e-6  # what its rule to stop is worth
_PLANTED = 1e-8
_FIRST_STEPS, _DECAYS, _FIRMNESSES = (0.1, 0.3, 1.0, 3.0), (0.7, 0.85, 0.93, 0.97, 0.99), (1.0, 3.0)


def _ours(instance: Instance, tol: float | None) -> list[Row]:
    began = time.process_time()
    x, result = instance.solved(tol=tol)
    return [
        {
            "seconds": time.process_time() - began,
            "converged": result.converged,
            "evaluations": result.evaluations,
            "value": result.value,
            "zeros": float((x == 0).double().mean()),
            "error": instance.error(x) if instance.error else math.nan,
            "gradient": 0.0 if instance.terms else _gradient_norm(instance, x),
        }
    ]


def _gradient_norm(instance: Instance, x: torch.Tensor) -> float:
    (gradient,) = torch.autograd.grad(instance.value(x := x.clone().requires_grad_()), x)
    u = instance.manifold.egrad2rgrad(x := x.detach(), gradient)
    return float(instance.manifold.inner(x, u, u).sum().sqrt())


def _subgradient(instance: Instance, settings: list[float]) -> Row:
    """It is told when it has the planted answer. A constraint's miss counts against its value."""
    began, error = time.process_time(), instance.error or (lambda _: math.inf)
    first, decay, firmness = settings
    x, steps = subgradient.geometric(
        instance, first, decay, firmness, lambda x: error(x) < _PLANTED
    )
    row = {"seconds": time.process_time() - began, "evaluations": steps, "error": error(x)}
    return row | {"value": float(subgradient.penalised(instance, x, 10.0))}


def _tuned_subgradient(instance: Instance, quick: bool) -> list[float]:
    def score(settings: list[float]) -> tuple[float, float]:
        row = _subgradient(instance, settings)
        return max(row["error"], _PLANTED) if instance.error else row["value"], row["evaluations"]

    firmnesses = _FIRMNESSES if instance.misses(instance.start) else (0.0,)
    grid = itertools.product(_FIRST_STEPS, _DECAYS[: 2 if quick else None], firmnesses)
    return min(map(list, grid), key=score)


def _pymanopt(instance: Instance, ours: pd.Series) -> Row:
    """The fastest solver that gets to 1e-8 of the first gradient, or as far as we did."""
    goal = max(1e-8 * _gradient_norm(instance, instance.start), ours.gradient)
    answers = {
        name: smooth.solve(instance, name, goal, 20 * ours.seconds) for name in smooth.SOLVERS
    }
    seconds = {k: own.seconds if own.gradient <= goal else math.inf for k, own in answers.items()}
    best = min(seconds, key=seconds.__getitem__)
    return {
        "seconds": seconds[best],
        "solver": best,
        "value": float(instance.value(answers[best].x)),
    }


def _rival(name: str, options: Options) -> tuple[str, Callable[[Instance, pd.Series], Row]] | None:
    entry = PROBLEMS[name]
    if entry.kind in ("planted", "composite"):
        tune = partial(_tuned_subgradient, entry.drawn(0), options.quick)
        settings = remembered(options.out / "solve-tuning.json", name, tune)
        return "subgradient", lambda instance, _: _subgradient(instance, settings)
    if entry.kind == "smooth":
        return "Pymanopt", _pymanopt
    is_its = entry.kind in ("modes", "sparse PCA") and entry.drawn(0).start.shape[1] <= 8
    if is_its and (folder := options.rpn_cg) and rpn_cg.is_available(folder):
        return "RPN-CG", lambda own, _: rpn_cg.solve(folder, own, entry.kind == "modes")._asdict()
    return None


def _row(name: str, options: Options) -> Row:
    entry, results, rival = (
        PROBLEMS[name],
        Results(options.out / "solve.csv"),
        _rival(name, options),
    )
    tol = _RPN_CG_RESIDUAL if entry.kind in ("modes", "sparse PCA") else None
    seeds = max(options.seeds, 8) if entry.kind == "split" and not options.quick else options.seeds
    our_runs, their_runs = [], []
    for seed in range(seeds):  # in turns, so that a slow spell hits both alike
        instance, key = entry.drawn(seed), {"problem": name, "seed": seed}
        our_runs.append(results.get(key | {"method": "ours"}, partial(_ours, instance, tol)))
        if rival:
            run = partial(rival[1], instance, our_runs[-1].iloc[0])
            their_runs.append(results.get(key | {"method": rival[0]}, lambda run=run: [run()]))  # type: ignore[misc]
    ours, shape = pd.concat(our_runs), tuple(instance.start.shape)
    row = {
        "problem": name + " (held out)" * entry.held_out,
        "converged": f"{ours.converged.astype(bool).sum()} of {seeds}",
        "evaluations": f"{ours.evaluations.median():.0f}",
        "seconds": f"{statistics.geometric_mean(ours.seconds):.3g}",
        "value": f"{ours.value.mean():.7g}",
        "zeros": f"{ours.zeros.mean():.0%}",
        "worst error": f"{ours.error.max():.0e}" if instance.error else "",
    }
    if entry.kind == "modes":
        published = PUBLISHED_MODES[shape[0], shape[1]]
        row["worst error"] = f"{ours.value.max() / published - 1:+.2%} of {published}"
    if rival:
        theirs = pd.concat(their_runs)
        ratio = statistics.geometric_mean(theirs.seconds.to_numpy() / ours.seconds.to_numpy())
        row |= {"rival": rival[0], "its value": f"{theirs.value.mean():.7g}"}
        if entry.kind == "planted":
            row["rival"] += f", {(theirs.error < _PLANTED).sum()} of {seeds}"
        row["its time over ours"] = f"{ratio:.2f}"
    return row


def _scaling(options: Options) -> list[Row]:
    rows, budget = [], options.evaluations(1000) + 100
    for n in (200, 2000) if options.quick else (10_000, 100_000):
        instance = Entry("modes", partial(modes, n, 4)).drawn(0)
        last = instance.solved(max_evaluations=budget)[1].history[-2]  # before it gets its zeros
        peak = peak_bytes(partial(instance.solved, max_evaluations=50), torch.device("cpu"))
        microseconds = 1e6 * last["seconds"] / last["evaluations"]
        rows.append(
            {"modes": f"{n} x 4", "µs an evaluation": f"{microseconds:.0f}"}
            | {"peak MB": f"{peak / 1e6:.1f}"}
        )
    return rows


def main(options: Options) -> None:
    names = list(filter(options.wants, PROBLEMS))
    if options.quick:
        names = [own for own in names if own in ("hyperplane", "lasso", "likelihood on SPD")]
    if options.rpn_cg and not rpn_cg.is_available(options.rpn_cg):
        print(f"RPN-CG is left out: it needs Octave, and its checkout in {options.rpn_cg}")
    PROBLEMS["graphical lasso"].drawn(0).solved()  # torch loads code lazily
    if rows := [_row(name, options) for name in names]:
        report.show(rows, options, "solve")
    verdicts.show(options)
    if options.wants("scaling"):
        report.show(_scaling(options), options, "solve-scaling", seeds=1)
