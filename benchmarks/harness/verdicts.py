"""`minimize` on public test sets and on stiff problems, with another judge of each verdict."""

import math
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from marsadmm_torch import Result

from ..data import sets
from ..data.files import MissingDataError
from ..problems import public, stiff
from ..problems.field import Instance
from ..rivals import programs
from . import report
from .options import Options
from .store import Results, Row

_CLOSE = 1e-5  # of the value, or of 1
_NEARBY = 1e-2  # of each entry: there SLSQP must find nothing lower than a certified point

Problems = Iterable[tuple[str, Callable[[], Instance]]]


class Finding(NamedTuple):
    is_right: bool  # the point has the reference value
    is_stationary: bool  # as far as the judge can tell
    reference: float = math.nan
    rival_is_right: bool | None = None


class Suite(NamedTuple):
    name: str
    problems: Problems
    judge: Callable[[Instance, Tensor, Result], Finding]
    seconds: float
    tol: float | None = None


def _is_close(value: float, reference: float, room: float = 0.0) -> bool:
    return abs(value - reference) <= max(_CLOSE * max(abs(reference), 1), room)


def _by_slsqp(instance: Instance, x: Tensor, result: Result) -> Finding:
    """The problem need not be convex, so a certificate is only of a local minimum."""
    program, recorded = instance.data["program"], instance.data["recorded"]
    theirs, value = programs.slsqp(program, instance.start.numpy()), result.value
    known = [own for own in (*recorded, theirs) if not math.isnan(own)]
    is_feasible = programs.is_feasible(program, x.numpy())
    nearby = programs.slsqp(program, x.numpy(), _NEARBY) if result.converged else math.nan
    is_least = not nearby < value or _is_close(value, nearby)
    is_known = any(_is_close(value, own) for own in known)
    is_right = is_feasible and (is_known or all(value < own for own in known))
    ours = [value] * is_right
    matches = any(_is_close(theirs, own) or theirs < own for own in recorded + ours)
    return Finding(is_right, is_feasible and is_least, min(known, default=math.nan), matches)


def _by_clarabel(instance: Instance, x: Tensor, result: Result) -> Finding:
    program = instance.data["program"]
    least = programs.clarabel(program, instance.data["hessian"])
    is_right = programs.is_feasible(program, x.numpy()) and _is_close(result.value, least)
    return Finding(is_right, is_right, least)


def _by_the_record(instance: Instance, x: Tensor, result: Result) -> Finding:
    """Some published values are wrong, so a bound from duality can overrule one."""
    published, value = instance.data["published"], result.value
    is_feasible = all(own.abs().max() <= _CLOSE for own in instance.misses(x))
    is_right = is_feasible and _is_close(value, published, instance.data["last digit"])
    if is_feasible and not is_right:
        is_right = _is_close(value, _dual_bound(instance, x, result.multipliers[0]))
    return Finding(is_right, is_right, published)


def _dual_bound(instance: Instance, x: Tensor, multipliers: Tensor) -> float:
    """No feasible YY' with the trace of xx' has a lower value. These families fix that trace.

    The Lagrangian is <S, YY'> plus a constant, so its gradient at the identity is 2S.
    """
    identity = torch.eye(len(x), dtype=x.dtype, requires_grad=True)
    ((_, rows),) = instance.images(identity)
    lagrangian = instance.smooth(identity) + multipliers @ rows  # type: ignore[misc]
    least = torch.linalg.eigvalsh(torch.autograd.grad(lagrangian, identity)[0] / 2)[0]
    return (least * x.square().sum() - multipliers @ instance.data["targets"]).item()


def _by_the_multipliers(instance: Instance, x: Tensor, result: Result) -> Finding:
    """The conditions of optimality, with the first term's weight as the unit of force."""
    images = instance.images(x := x.clone().requires_grad_())
    total = sum((u * own).sum() for (_, u), own in zip(images, result.multipliers))
    (force,) = torch.autograd.grad(instance.smooth(x) + total, x)  # type: ignore[misc]
    weight = instance.terms[0][0].weight
    moves = [
        g.prox(u + m / weight, 1 / weight) - u for (g, u), m in zip(images, result.multipliers)
    ]
    holds = all(own.abs().max() <= 1e-4 for own in (force / weight, *moves))
    return Finding(holds, holds)


def _stiff(options: Options) -> Iterator[tuple[str, Callable[[], Instance]]]:
    try:
        images = sets.load("mnist", options).features
        for weight in (0.003, 0.01, 0.03):
            yield f"sparse CCA on MNIST, weight {weight}", partial(stiff.halves_cca, images, weight)
    except MissingDataError as error:
        print(f"sparse CCA is left out: {error}")
    for share in (1e-2, 1e-4, 1e-6):
        yield (
            f"Poisson lasso, {share:.0e} of the largest weight",
            partial(stiff.poisson_lasso, share),
        )


def _suites(options: Options) -> Iterator[Suite]:
    def found(read: Callable[[Path], Problems], checkout: Path | None) -> Problems:
        problems = list(read(checkout)) if checkout else []
        if checkout and not problems:
            print(f"{checkout} is left out: it has none of the problems")
        return problems

    yield Suite(
        "Hock and Schittkowski", found(public.hock_schittkowski, options.s2mpj), _by_slsqp, 10
    )
    yield Suite("other small CUTEst", found(public.small_cutest, options.s2mpj), _by_slsqp, 10)
    quadratic = found(public.maros_meszaros, options.maros_meszaros)
    yield Suite("Maros and Mészáros", quadratic, _by_clarabel, 5)
    yield Suite("SDPLIB", found(public.sdplib, options.sdplib), _by_the_record, 10, 1e-6)
    if not options.quick:
        yield Suite("stiff statistics", _stiff(options), _by_the_multipliers, 10)


def _solved(suite: Suite, make: Callable[[], Instance]) -> list[Row]:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        instance = make()
    began = time.process_time()
    x, result = instance.solved(tol=suite.tol, max_seconds=suite.seconds)
    seconds, finding = time.process_time() - began, suite.judge(instance, x, result)
    has_answer = not math.isnan(finding.reference)
    is_false = result.status in ("infeasible", "unbounded") and has_answer
    row = {"variables": x.numel(), "status": result.status, "evaluations": result.evaluations}
    row |= {"seconds": seconds, "value": result.value, "reference": finding.reference}
    row |= {"solved": result.converged and finding.is_right, "rival": finding.rival_is_right}
    return [row | {"false": is_false or (result.converged and not finding.is_stationary)}]


def _summary(suite: Suite, runs: pd.DataFrame) -> Row:
    solved = runs[runs.solved.astype(bool)]
    rival = runs.rival.dropna().astype(bool)
    return {
        "set": suite.name,
        "limit, s": f"{suite.seconds:g}",
        "certified at the reference": f"{len(solved)} of {len(runs)}",
        "false verdicts": runs["false"].astype(bool).sum(),
        "median seconds": f"{statistics.median(solved.seconds):.2g}" if len(solved) else "",
        "most seconds": f"{solved.seconds.max():.2g}" if len(solved) else "",
        "SLSQP solves": rival.sum() if len(rival) else "",
    }


def _detail(run: pd.Series) -> Row:
    reference = "" if pd.isna(run.reference) else f"{run.reference:.8g}"
    row = {"set": run["set"], "problem": run.problem, "variables": run.variables}
    row |= {"status": run.status + ", falsely" * bool(run["false"]), "evaluations": run.evaluations}
    return row | {
        "seconds": f"{run.seconds:.2g}",
        "value": f"{run.value:.8g}",
        "reference": reference,
    }


def show(options: Options) -> None:
    """A table of the sets, and one of the stiff problems and of all that was not solved."""
    results, summaries, details = Results(options.out / "solve-public.csv"), [], []
    for suite in _suites(options):
        wanted = [own for own in suite.problems if options.wants(own[0])]
        found = [
            results.get({"set": suite.name, "problem": name}, partial(_solved, suite, make))
            for name, make in tqdm(wanted, suite.name, leave=False, disable=None)
        ]
        if found:
            runs = pd.concat(found)
            summaries.append(_summary(suite, runs))
            is_listed = ~runs.solved.astype(bool) | runs["false"].astype(bool)
            listed = runs if suite.judge is _by_the_multipliers else runs[is_listed]
            details += [_detail(run) for _, run in listed.iterrows()]
    if summaries:
        report.show(summaries, options, "solve-public", seeds=1)
    if details:
        report.show(details, options, "solve-details", seeds=1)
