"""Held-out loss and measured speed of transformers with neurons cut out, beside other ways."""

import copy
import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
import transformers
from matplotlib.figure import Figure

from marsadmm_torch import MARSADMM
from marsadmm_torch.huggingface import pruning_groups, shrink

from ..data import text
from ..harness import report
from ..harness.meters import peak_bytes
from ..harness.options import Options
from ..harness.runner import now, walk_rates
from ..harness.store import Results, Row
from ..problems import pruning
from ..problems.pretrained import DECODER, ENCODER, Pretrained, load
from ..problems.pruning import Trial
from ..rivals import neurons

GENERATOR = "HuggingFaceTB/SmolLM2-135M"
SHARES = (0.5, 0.75)
RIVALS = {
    "Taylor, gradual": neurons.by_taylor,
    "activations": neurons.by_activations,
    "size": neurons.by_size,
}
_GRID = 2.0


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
                yield Job(name, source, build(source, steps), steps)


def _rival(job: Job, method: str, share: float, seed: int, lr: float) -> list[Row]:
    trial, began = job.start(seed), time.perf_counter()
    RIVALS[method](trial, share, lr)
    seconds = time.perf_counter() - began
    with torch.no_grad():
        return [{"loss": trial.error(), "seconds": seconds}]


def _rivals(
    job: Job, share: float, lr: float, results: Results, options: Options
) -> list[pd.DataFrame]:
    """Best first. They are tuned on seed 0, and the best one there goes on to the other seeds."""

    def run(method: str, lr: float, seed: int = 0) -> pd.DataFrame:
        key = {"job": job.name, "steps": job.steps, "share": share, "method": method}
        key |= {"seed": seed, "lr": lr}
        return results.get(key, partial(_rival, job, method, share, seed, lr))

    def loss(method: str, lr: float) -> float:
        return run(method, lr).loss.fillna(math.inf).iloc[0]

    rates, least = {}, math.inf
    for method in RIVALS:
        if loss(method, lr) < least:  # one that is behind, at the others' best rate, is not tuned
            lr = walk_rates(partial(loss, method), lr, _GRID)
        rates[method], least = lr, min(least, loss(method, lr))
    best, *others = sorted(rates, key=lambda method: loss(method, rates[method]))
    winner = pd.concat(run(best, rates[best], seed) for seed in range(options.seeds))
    return [winner, *(run(method, rates[method]) for method in others)]


def _ours(job: Job, share: float, seed: int) -> list[Row]:
    trial = job.start(seed)
    groups = pruning_groups(trial.model, neurons=share, ramp=trial.steps // 2)
    inside = set(trial.model.parameters())
    head = [param for param in trial.params if param not in inside]
    optimizer = MARSADMM([*groups, {"params": head}])
    for loss in trial.losses:
        loss.backward()
        optimizer.step()
    optimizer.finalize()
    with torch.no_grad():
        return [{"loss": trial.error()} | _of_shrinking(trial.model, job.source.inputs[-32:])]


def _of_shrinking(model: Any, inputs: torch.Tensor) -> Row:
    made = []
    peak = peak_bytes(lambda: made.append(shrink(model)), inputs.device)
    size = sum(param.nbytes for param in made[0].parameters())
    change = (
        made[0](inputs)[0] - (expected := model(inputs)[0])
    ).abs().max() / expected.abs().max()
    return {"change": float(change), "peak": peak / size}


@torch.no_grad()
def _speed_up(dense: Any, small: Any, inputs: torch.Tensor) -> float:
    """Of a forward pass, by the least of some that take turns."""
    least = [math.inf, math.inf]
    for _ in range(5):
        for index, model in enumerate((dense, small)):
            began = now(inputs.device)
            model(inputs)
            least[index] = min(least[index], now(inputs.device) - began)
    return least[0] / least[1]


def _timing(source: Pretrained, share: float) -> list[Row]:
    """Every method ends with the same shapes, so one cut serves them all."""
    model = copy.deepcopy(source.model).requires_grad_()
    with warnings.catch_warnings(action="ignore"):  # of a cut without training
        MARSADMM(pruning_groups(model, neurons=share)).finalize()
    return [{"speed": _speed_up(source.model, shrink(model), source.inputs[-32:])}]


def _generation(options: Options) -> list[Row]:
    """Neurons and heads of a language model, which then writes from its saved folder."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(GENERATOR)
    kind, steps = transformers.AutoModelForCausalLM, options.evaluations(80)
    dense = kind.from_pretrained(GENERATOR, dtype=torch.float32).to(options.device)
    tokens = tokenizer("\n".join(text.load(options.text).sentences[:4000]))["input_ids"]
    passages = torch.tensor(tokens, device=options.device).unfold(0, 32, 32)
    held_out, model = passages[:16], copy.deepcopy(dense)
    model.get_input_embeddings().requires_grad_(False)
    optimizer = MARSADMM(pruning_groups(model, neurons=0.25, heads=1 / 3, ramp=steps // 2))
    for batch in pruning.batches(len(passages) - 16, 4, steps, 0):
        optimizer.zero_grad()
        model(passages[16 + batch], labels=passages[16 + batch]).loss.backward()
        optimizer.step()
    optimizer.finalize()
    with torch.no_grad(), tempfile.TemporaryDirectory() as folder:
        found = _of_shrinking(model, held_out[:2])
        shrink(model).save_pretrained(folder)
        small = kind.from_pretrained(folder).to(options.device)
        prompt = tokenizer("a small animal that", return_tensors="pt").to(options.device)
        written = small.generate(**prompt, max_new_tokens=16, repetition_penalty=1.3)[0]
        losses = [float(own(held_out, labels=held_out).loss) for own in (dense, small)]
    row = {"parameters": f"{dense.num_parameters():,} to {small.num_parameters():,}"}
    row["held-out loss"] = f"{losses[0]:.3f} to {losses[1]:.3f}"
    row["speed-up"] = f"{_speed_up(dense, small, held_out):.2f}"
    row |= {"change of outputs": f"{found['change']:.0e}", "peak memory": f"{found['peak']:.2f}"}
    return [row | {"it writes": " ".join(str(tokenizer.decode(written)).split())}]


def _plot(points: pd.DataFrame, options: Options) -> None:
    jobs = list(points.groupby("job", sort=False))
    figure = Figure(figsize=(3.6 * len(jobs), 3.4), layout="constrained")
    for panel, (job, own) in zip(figure.subplots(1, len(jobs), squeeze=False)[0], jobs):
        for method in ("ours", *RIVALS):
            line = own[own.method == method]
            panel.plot(line.speed, line.loss, "o-" if method == "ours" else "s--", label=method)
        panel.set(xlabel="measured speed-up", ylabel="held-out loss")
        panel.set_title(str(job), fontsize=9)
    figure.axes[0].legend(fontsize=8)
    figure.savefig(options.out / "shrink.png", dpi=90)


def main(options: Options) -> None:
    rivals, ours, speeds, generated = (
        Results(options.out / f"shrink{own}.csv") for own in ("", "-ours", "-speed", "-generation")
    )
    table, points = [], []
    for job in _jobs(options):
        lr = 2 * job.source.usual_rate
        for share in SHARES:
            best, *others = _rivals(job, share, lr, rivals, options)
            lr = best.lr.iloc[0]
            if options.tune_only:
                continue
            key = {"job": job.name, "steps": job.steps, "share": share}
            runs = pd.concat(
                ours.get(key | {"seed": seed}, partial(_ours, job, share, seed))
                for seed in range(options.seeds)
            ).assign(method="ours")
            key = {"model": job.source.name, "share": share}
            speed = speeds.get(key, partial(_timing, job.source, share)).speed.iloc[0]
            for own in (runs, best, *others):
                point = {"job": job.name, "method": own.method.iloc[0], "speed": speed}
                points.append(point | {"loss": own.loss.mean()})
            settings = f"{best.method.iloc[0]}, lr {best.lr.iloc[0]:.0e}"
            table.append(
                {
                    "job": job.name,
                    "neurons removed": f"{share:.0%}",
                    "speed-up": f"{speed:.2f}",
                    "ours": report.spread(runs.loss, 4),
                    "best rival": f"{report.spread(best.loss, 4)} ({settings})",
                    "ours over it": f"{runs.loss.mean() / best.loss.mean():.3f}",
                    "other rivals, on seed 0": "; ".join(
                        f"{own.method.iloc[0]} {own.loss.iloc[0]:.4g}" for own in others
                    ),
                    "change of outputs": f"{runs.change.max():.0e}",
                    "peak memory": f"{runs.peak.max():.2f}",
                }
            )
    if table:
        report.show(table, options, "shrink")
        _plot(pd.DataFrame(points), options)
    if options.wants(GENERATOR) and not (options.model or options.tune_only or options.quick):
        found = generated.get({"model": GENERATOR}, partial(_generation, options))
        report.show(found.to_dict("records"), options, "shrink-generation", seeds=1)
