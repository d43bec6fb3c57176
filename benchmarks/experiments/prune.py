"""Held-out accuracy against the share of zeros, beside gradual magnitude pruning."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.utils import prune
from tqdm import tqdm

from marsadmm_torch import MARSADMM, Sparsity, orthogonal

from .. import data, report
from ..data import Dataset
from ..options import Options
from ..store import Results, Row

SHARES = (0.5, 0.9, 0.95, 0.98)
RIVAL, OURS, ORTHOGONAL = "gradual pruning, tuned Adam", "ours", "ours, orthogonal"
_BATCH = 64
_GRID = 2.0


def _mlp(side: int, classes: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(side * side, 128), nn.ReLU(), nn.Linear(128, classes)
    )


def _cnn(side: int, classes: int) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 5, 2, 2), nn.ReLU(), nn.Conv2d(8, 32, 5, 2, 2), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(32 * (-(-side // 4)) ** 2, 32), nn.ReLU(), nn.Linear(32, classes)),
    )


# How to build each network, and which of its layers are pruned.
NETWORKS: dict[str, tuple[Callable[[int, int], nn.Sequential], list[int]]] = {
    "MLP": (_mlp, [1]),
    "CNN": (_cnn, [2, 5]),
}


class Task:
    def __init__(self, dataset: Dataset, steps: int) -> None:
        side = round(dataset.features.shape[1] ** 0.5)
        if dataset.labels is None or side * side != dataset.features.shape[1]:
            raise data.DataError(
                f"prune needs square images with labels, and {dataset.name} has none"
            )
        order = torch.randperm(len(dataset.labels), generator=torch.Generator().manual_seed(0))
        pixels = (dataset.features - dataset.features.mean()) / dataset.features.std()
        self.images, self.labels = (
            pixels[order].view(-1, 1, side, side),
            dataset.labels[order].long(),
        )
        self.side, self.steps, self.split = side, steps, len(order) * 5 // 6

    def run(self, network: str, method: str, share: float, seed: int, lr: float) -> list[Row]:
        torch.manual_seed(seed)
        build, pruned = NETWORKS[network]
        model = build(self.side, int(self.labels.max()) + 1).to(self.images.device)
        layers = [model[index] for index in pruned]
        losses = self._losses(model, seed)
        if method == RIVAL:
            self._prune_gradually(model, layers, losses, share, lr)
        else:
            self._ours(model, layers, losses, share, method == ORTHOGONAL)
        with torch.no_grad():
            correct = model(self.images[self.split :]).argmax(1) == self.labels[self.split :]
        zeros = torch.cat([layer.get_parameter("weight").flatten() == 0 for layer in layers])
        return [
            {"accuracy": 100 * float(correct.float().mean()), "zeros": float(zeros.float().mean())}
        ]

    def _losses(self, model: nn.Module, seed: int) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(seed)
        epochs = -(-self.steps * _BATCH // self.split)
        order = torch.cat([torch.randperm(self.split, generator=generator) for _ in range(epochs)])
        for rows in order.split(_BATCH)[: self.steps]:
            model.zero_grad()
            yield nn.functional.cross_entropy(model(self.images[rows]), self.labels[rows])

    def _ours(
        self,
        model: nn.Module,
        layers: list[nn.Module],
        losses: Iterator[Tensor],
        share: float,
        constrain: bool,
    ) -> None:
        weights = [(orthogonal(layer) if constrain else layer).weight for layer in layers]
        others = [p for p in model.parameters() if all(p is not weight for weight in weights)]
        optimizer = MARSADMM(others)
        optimizer.add_param_group({"params": weights, "penalty": Sparsity(share)})
        for loss in losses:
            loss.backward()
            optimizer.step()
        optimizer.finalize()

    def _prune_gradually(
        self,
        model: nn.Module,
        layers: list[nn.Module],
        losses: Iterator[Tensor],
        share: float,
        lr: float,
    ) -> None:
        """Zhu and Gupta's cubic schedule over the first half, with Adam's rate falling to 0."""
        optimizer, ramp = torch.optim.Adam(model.parameters(), fused=True), max(self.steps // 2, 1)
        for step, loss in enumerate(losses, 1):
            optimizer.param_groups[0]["lr"] = lr * min(
                20 * step / self.steps, 1 - (step - 1) / self.steps
            )
            loss.backward()
            optimizer.step()
            for layer in layers if step == ramp or (step < ramp and step % 25 == 0) else []:
                if prune.is_pruned(layer):
                    prune.remove(layer, "weight")
                prune.l1_unstructured(layer, "weight", share * (1 - (1 - step / ramp) ** 3))
        for layer in layers:
            prune.remove(layer, "weight")


def main(options: Options) -> None:
    dataset = next(data.chosen(["mnist", "digits"], options)) or data.load("digits", options)
    task, results = Task(dataset, options.evaluations(2000)), Results(options.out / "prune.csv")

    def run(network: str, method: str, share: float, seed: int, lr: float = 0.0) -> pd.DataFrame:
        key = {"data": dataset.name, "steps": task.steps, "network": network, "method": method}
        key |= {"share": share, "seed": seed, "lr": lr}
        return results.get(key, partial(task.run, network, method, share, seed, lr))

    runs, shares = [], SHARES[1:2] if options.quick else SHARES
    for network, share in tqdm([(n, s) for n in NETWORKS for s in shares], leave=False):
        lr = 2.0**-7
        while True:  # walk the grid on seed 0 until both neighbours are worse
            nearby = (lr, lr / _GRID, lr * _GRID)
            scores = [run(network, RIVAL, share, 0, rate).accuracy.iloc[0] for rate in nearby]
            if scores[0] == max(scores):
                break
            lr = nearby[scores.index(max(scores))]
        for seed in range(options.seeds):
            runs.append(run(network, RIVAL, share, seed, lr))
            runs += [
                run(network, m, share, seed) for m in (OURS, ORTHOGONAL) if not options.tune_only
            ]
    if options.tune_only:
        return
    found = pd.concat(runs)
    table = [
        {"network": network, "zeros": f"{share:.0%}", "Adam's lr": f"{own.lr.max():.2g}"}
        | {method: report.spread(rows.accuracy, 4) for method, rows in own.groupby("method")}
        for (network, share), own in found.groupby(["network", "share"], sort=False)
    ]
    report.show(table, options, "prune")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for panel, (network, own) in zip(figure.subplots(1, 2), found.groupby("network", sort=False)):
        for method, rows in own.groupby("method"):
            panel.plot(
                [f"{s:.0%}" for s in shares],
                rows.groupby("share").accuracy.mean(),
                ".-",
                label=method,
            )
        panel.set(title=f"{dataset.name} {network}", xlabel="zeros", ylabel="held-out accuracy, %")
    panel.legend()
    figure.savefig(options.out / "prune.png", dpi=90)
