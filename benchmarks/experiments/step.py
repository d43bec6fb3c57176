"""The cost of one whole step(), beside RiemannianSGD and POGO with momentum, and AdamW."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import geoopt
import pandas as pd
import pogo.base
import torch
from torch import Tensor
from tqdm import tqdm

from marsadmm_torch import L1, MARSADMM

from ..harness import history, iterations, models, report
from ..harness.meters import count_calls, peak_bytes
from ..harness.options import Options
from ..harness.runner import now
from ..harness.store import Results, Row

ROUND = 4  # steps: one for each of the gradients
EARLIER, _EARLIER_COMMIT = "0.5.0", "9d37e1c"
_COPIES = 5.5  # with L1, a step reads six tensors like the parameter and writes five
_LARGE = 100_000  # entries, from which a step is set beside copying its bytes
TOUCHED = 128  # rows of a sparse gradient

Entrant = tuple[str, bool]  # an optimizer, and whether its parameters are column-major


class Case(NamedTuple):
    manifold: geoopt.Manifold
    shape: tuple[int, ...]
    copies: int = 1
    sparse: bool = False

    def __str__(self) -> str:
        many = f"{self.copies} x " if self.copies > 1 else f"{TOUCHED} rows of " * self.sparse
        return f"{many}{type(self.manifold).__name__} {'x'.join(map(str, self.shape))}"


_STIEFEL, _SPHERE = geoopt.EuclideanStiefel(), geoopt.Sphere()
_TALL = [(784, 10), (900, 12), (1024, 20), (500, 40)]
CASES = [
    *(Case(_STIEFEL, shape) for shape in [*_TALL, (3000, 48), (4096, 64), (512, 512)]),
    *(Case(geoopt.Stiefel(), shape) for shape in _TALL[::3]),
    Case(_STIEFEL, (64, 16), 100),
    Case(_SPHERE, (10_000, 128)),
    Case(_SPHERE, (300,)),
    *(Case(_SPHERE, (rows, 64), sparse=True) for rows in (100_000, 1_000_000)),
]
QUICK_CASES = [CASES[0], Case(_STIEFEL, (64, 16), 10), Case(_SPHERE, (1000, 8), sparse=True)]


def _pogo(params: list[Tensor]) -> torch.optim.Optimizer:
    base = pogo.base.SGD(momentum=0.9)
    return pogo.POGO(params, base, 1e-3, flatten_fn=lambda x: x[None], rows=False)


OPTIMIZERS: dict[str, Callable[[list[Tensor]], torch.optim.Optimizer]] = {
    "geoopt": partial(geoopt.optim.RiemannianSGD, lr=1e-3, momentum=0.9),
    "sparse geoopt": partial(geoopt.optim.SparseRiemannianSGD, lr=1e-3, momentum=0.9),
    "POGO": _pogo,
    "ours": partial(MARSADMM, penalty=L1(0.01)),
    "no penalty": MARSADMM,
    "swap": partial(MARSADMM, lr=1e-3, momentum=0.9),
    "tensor kernel": partial(MARSADMM, penalty=L1(0.01), fused=False),
}


class Subject:
    """An optimizer fed with ready-made random gradients, so that autograd is left out."""

    def __init__(self, name: str, by_columns: bool, case: Case, device: torch.device) -> None:
        torch.manual_seed(0)
        points = [case.manifold.random(*case.shape).detach().to(device) for _ in range(case.copies)]
        points = [x.mT.contiguous().mT if by_columns else x.contiguous() for x in points]
        self.params: list[Tensor] = [
            geoopt.ManifoldParameter(x, manifold=case.manifold) for x in points
        ]
        self.gradients = [
            [torch.randn_like(p[:TOUCHED] if case.sparse else p) for p in points] for _ in range(2)
        ]
        # Each comes with its negative, so that the parameters do not drift to a fixed point.
        self.gradients += [[-g for g in gradients] for gradients in self.gradients]
        self.optimizer: Any = OPTIMIZERS[name](self.params)
        self.device, self.sparse, self.steps = device, case.sparse, 0

    def step(self) -> float:
        """Seconds spent in step()."""
        self.steps += 1
        for param, gradient in zip(self.params, self.gradients[self.steps % 4]):
            if self.sparse:
                rows = torch.randint(len(param), (1, TOUCHED), device=self.device)
                gradient = torch.sparse_coo_tensor(
                    rows, gradient, param.shape, check_invariants=False
                )
            param.grad = gradient
        began = now(self.device)
        self.optimizer.step()
        return now(self.device) - began

    def round(self) -> float:
        return statistics.fmean(self.step() for _ in range(ROUND))


def _entrants(case: Case) -> list[Entrant]:
    if case.sparse:
        return [(name, False) for name in ("sparse geoopt", "ours", "swap")]
    names = ["geoopt", *["POGO"] * isinstance(case.manifold, geoopt.Stiefel), "ours"]
    layouts = (False, True) if len(case.shape) > 1 else (False,)
    is_square = case.shape[:1] == case.shape[1:]  # then the direction is orthogonalised
    others = ["swap", "tensor kernel", *["no penalty"] * is_square]
    return [
        *((name, own) for name in names for own in layouts),
        *((name, False) for name in others),
    ]


def _seconds(entrants: list[Entrant], case: Case, options: Options) -> dict[Entrant, float]:
    """The mean time of each one's step, as they take turns."""
    subjects = {entrant: Subject(*entrant, case, options.device) for entrant in entrants}
    rounds: dict[Entrant, list[float]] = {entrant: [] for entrant in subjects}
    # An optimizer's second layout finds its code in the cache, so the layouts take turns to lead.
    names = [name for name, _ in subjects]
    for turn in range(2 if options.quick else models.RUN // ROUND):
        for entrant in sorted(subjects, key=lambda own: (names.index(own[0]), own[1] != turn % 2)):
            rounds[entrant].append(subjects[entrant].round())
    # Medians of stretches, so that a slow spell does not count and the dearer first steps do.
    return {
        entrant: statistics.fmean(
            statistics.median(times[i : i + 4]) for i in range(0, len(times), 4)
        )
        for entrant, times in rounds.items()
    }


def _times(case: Case, options: Options) -> list[Row]:
    seconds = _seconds(_entrants(case), case, options)
    entries = case.copies * torch.Size(case.shape).numel()
    if entries > _LARGE and not case.sparse:
        seconds["copying", False] = models.copying(_COPIES * entries, options.device)
    return [
        {"optimizer": name, "by_columns": by_columns, "seconds": time}
        for (name, by_columns), time in seconds.items()
    ]


def _against_earlier(case: Case, options: Options) -> list[Row]:
    """The two releases run alone, since whichever followed the rivals would meet colder caches."""
    layouts = [by_columns for name, by_columns in _entrants(case) if name == "ours"]
    entrants = [(name, layout) for name in ("ours", EARLIER) for layout in layouts]
    seconds = _seconds(entrants, case, options)
    return [{"ratio": seconds["ours", layout] / seconds[EARLIER, layout]} for layout in layouts]


def _timing_row(found: pd.DataFrame) -> Row:
    best = found.groupby("optimizer", sort=False).seconds.min()
    rival = best[[name for name in best.index if "geoopt" in name or name == "POGO"]].min()
    row = {f"{name.removeprefix('sparse ')} µs": f"{best[name] * 1e6:,.0f}" for name in best.index}
    for _, own in found[found.optimizer == "ours"].iterrows():
        row[f"speed-up, by {'columns' if own.by_columns else 'rows'}"] = (
            f"{rival / own.seconds:.2f}"
        )
    return row


def _costs(case: Case, device: torch.device) -> Row:
    row: Row = {"parameters": str(case)}
    size = 4 * case.copies * torch.Size(case.shape).numel()
    for name in ("geoopt", "ours", "tensor kernel"):
        subject = Subject(name, False, case, device)
        peak = peak_bytes(subject.round, device)
        row[f"{name}: peak through torch"] = f"{peak / size:.1f}"
        if name != "ours":
            row[f"{name}: calls, waits, uploads"] = ", ".join(map(str, count_calls(subject.step)))
    return row


def main(options: Options) -> None:
    if options.tune_only:
        return
    results, timings = Results(options.out / "step.csv"), []
    releases = Results(options.out / "step-releases.csv")
    cases = [case for case in (QUICK_CASES if options.quick else CASES) if options.wants(str(case))]
    if cases and not options.quick and (old := history.release(_EARLIER_COMMIT, options.out)):
        OPTIMIZERS[EARLIER] = partial(old.MARSADMM, penalty=old.L1(0.01))
    given_threads = torch.get_num_threads()
    for case in tqdm(cases, leave=False, disable=None):
        for threads in (1, 2):
            torch.set_num_threads(threads)
            key = {"case": str(case), "threads": threads, "device": str(options.device)}
            key["quick"] = options.quick
            row = _timing_row(results.get(key, partial(_times, case, options)))
            if EARLIER in OPTIMIZERS:
                found = releases.get(key, partial(_against_earlier, case, options))
                row[f"time over {EARLIER}'s, at worst"] = f"{found.ratio.max():.2f}"
            timings.append({"parameters": str(case), "threads": threads} | row)
    torch.set_num_threads(given_threads)
    if whole := iterations.rows(options):
        report.show(whole, options, "step-iterations", seeds=1)
    if large := models.rows(options):
        report.show(large, options, "step-models", seeds=1)
    if not cases:
        return
    report.show(timings, options, "step", seeds=1)
    report.show(
        [_costs(case, options.device) for case in cases if not case.sparse],
        options,
        "step-costs",
        seeds=1,
    )
