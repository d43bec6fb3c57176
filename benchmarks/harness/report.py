"""Tables and plots."""

import math
import os
import platform
import re
import shlex
from pathlib import Path

import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from tabulate import tabulate

from .methods import PAPER, UNTUNED
from .options import Options
from .store import Row


def show(rows: list[Row], options: Options, name: str, seeds: int | None = None) -> None:
    """Print a Markdown table, and save it with a line on where it comes from."""
    table = tabulate(rows, headers="keys", tablefmt="github", disable_numparse=True)
    print(f"\n{table}\n")
    flags: Row = {"dataset": options.dataset, "match": options.match, "budget": options.budget}
    flags |= {"model": options.model, "text": options.text}
    checkouts = (
        "rpn-cg",
        "s2mpj",
        "maros-meszaros",
        "sdplib",
    )  # their paths are of no use to others
    flags |= {flag: getattr(options, flag.replace("-", "_")) and "FOLDER" for flag in checkouts}
    given = "".join(f" --{flag} {shlex.quote(str(v))}" for flag, v in flags.items() if v)
    given += " --bfloat16" * options.bfloat16 + " --quick" * options.quick
    command = f"python -m benchmarks {name.split('-')[0]}{given}"
    source = f"`{command}`, seeds: {seeds or options.seeds}. {_hardware(options.device)}."
    (options.out / f"{name}.md").write_text(f"{table}\n\n{source}\n", encoding="utf-8")


def _hardware(device: torch.device) -> str:
    listing = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    name = found[1] if found else platform.processor() or platform.machine()
    gpu = f"{torch.cuda.get_device_name(device)}, " if device.type == "cuda" else ""
    return f"{gpu}{name}, {os.cpu_count()} cores, torch {torch.__version__}, on {device}"


def spread(values: pd.Series, digits: int = 5) -> str:
    """The mean, and the standard deviation if there are several values."""
    mean = f"{values.mean():.{digits}g}"
    if len(values) < 2 or not math.isfinite(values.mean()):
        return mean
    return f"{mean} ± {float(f'{values.std():.1g}'):g}"


def settings(runs: pd.DataFrame) -> str:
    return re.sub('[{}"]', "", runs.settings.iloc[0])


def finals(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.groupby(["method", "seed"], sort=False).tail(1)


def summary(runs: pd.DataFrame) -> list[Row]:
    """One problem's result per method, with the paper's measure: time to MARS-ADMM's objective."""
    last = finals(runs)
    target = last[last.method == PAPER.name].set_index("seed").objective
    reached = runs[runs.objective <= runs.seed.map(target)]
    arrival = reached.groupby(["method", "seed"], as_index=False).seconds.min()
    trivial = (last[last.method == UNTUNED[0].name].nonzeros_per_column <= 1).all()
    rows = []
    for method, own in last.groupby("method", sort=False):
        times = arrival[arrival.method == method].seconds
        share = "" if len(times) == len(own) else f" ({len(times)} of {len(own)})"
        rows.append(
            {
                "problem": own.problem.iloc[0] + (" (trivial)" if trivial else ""),
                "method": method,
                "objective": spread(own.objective),
                "zeros": f"{own.zeros.mean():.1%}",
                "seconds": spread(own.seconds, 3),
                "seconds to the paper's objective": (
                    f"{times.mean():.3g}{share}" if len(times) else "never"
                ),
                "settings": settings(own),
            }
        )
    return rows


def plot_progress(runs: pd.DataFrame, out: Path, experiment: str) -> None:
    """The objective's excess over the best one seen, against time and gradient evaluations."""
    name, best = runs.problem.iloc[0], runs.objective.min()
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for index, (method, own) in enumerate(runs.groupby("method", sort=False)):
        mean = own[own.step > 0].groupby("step")[["seconds", "evaluations", "objective"]].mean()
        excess = ((mean.objective - best) / abs(best)).clip(lower=1e-6)
        style = "-" if str(method).startswith("MARS") else "--"
        color = colormaps["tab20"]((2 * index + index // 10) % 20)
        for panel, axis in zip(panels, ("seconds", "evaluations")):
            panel.loglog(mean[axis], excess, style, color=color, label=method)
    panels[0].set(xlabel="seconds", ylabel=f"objective / {best:.5g} - 1", title=name)
    panels[1].set(xlabel="minibatch gradient evaluations")
    panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)
    figure.savefig(out / f"{experiment}-{re.sub(r'[^A-Za-z0-9.]+', '-', name)}.png", dpi=90)
