"""Time and memory against the number of rows, at p = 10, for both Stiefel classes."""

from functools import partial

import geoopt
import torch
from tqdm import tqdm

from marsadmm_torch import L1, MARSADMM

from ..harness import report
from ..harness.meters import peak_bytes, peak_resident_bytes, state_bytes
from ..harness.options import Options
from ..harness.runner import now
from ..harness.store import Results, Row

STEPS = 40


def _measure(manifold: geoopt.Manifold, n: int, device: torch.device) -> list[Row]:
    torch.manual_seed(0)
    x = geoopt.ManifoldParameter(manifold.random(n, 10, device=device), manifold=manifold)
    x.grad = torch.randn_like(x)
    optimizer = MARSADMM([x], penalty=L1(1.0))  # zeroes the entries where |gradient| < 1

    def steps(count: int) -> None:
        for _ in range(count):
            optimizer.step()

    def finalize() -> float:
        with optimizer.finalized():
            return float((x == 0).float().mean())

    first = partial(steps, 3)
    step_peak = peak_resident_bytes(first) if x.is_cpu else peak_bytes(first, device)
    began = now(device)
    steps(STEPS)
    stepped = now(device)
    zeros = finalize()
    return [
        {
            "step ms": (stepped - began) / STEPS * 1e3,
            "finalize ms": (now(device) - stepped) * 1e3,
            "state / size": state_bytes(optimizer) / x.nbytes,
            "step peak / size": step_peak / x.nbytes,
            "finalize peak / size": peak_bytes(finalize, device) / x.nbytes,
            "zeros": zeros,
        }
    ]


def main(options: Options) -> None:
    if options.tune_only:
        return
    results, table = Results(options.out / "scaling.csv"), []
    sizes = (1000, 10_000) if options.quick else (10_000, 100_000, 1_000_000)
    cases = [(m, n) for m in (geoopt.EuclideanStiefel(), geoopt.Stiefel()) for n in sizes]
    for manifold, n in tqdm(cases, leave=False, disable=None):
        shown = {"manifold": type(manifold).__name__, "rows": n}
        key = shown | {"device": str(options.device), "threads": torch.get_num_threads()}
        row = results.get(key, partial(_measure, manifold, n, options.device)).iloc[0]
        table.append(shown | {k: f"{v:.4g}" for k, v in row.items() if k not in key})
    report.show(table, options, "scaling", seeds=1)
