"""Models to prune, each with its training losses and a held-out error."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data import DataError, Dataset
from .pretrained import Pretrained, Task, blocks, linears

_IMAGE_BATCH = 64


class Level(NamedTuple):
    share: float
    of: int | None = None  # the zeros are counted in each run of so many weights

    def __str__(self) -> str:
        return f"{round(self.share * self.of)}:{self.of}" if self.of else f"{self.share:.0%}"


class Trial(NamedTuple):
    """One start of a job."""

    params: list[Any]  # all that train
    layers: list[nn.Module]  # those whose weights are pruned
    steps: int
    losses: Iterator[Tensor]
    error: Callable[[], float]
    # For pruning in one shot: the layers by block, and a forward pass over training samples.
    stages: list[list[nn.Module]] | None = None
    calibrate: Callable[[], object] | None = None
    model: Any = None  # the pretrained model that trains


def batches(rows: int, size: int, steps: int, seed: int) -> tuple[Tensor, ...]:
    generator = torch.Generator().manual_seed(seed)
    epochs = -(-steps * size // rows)
    order = torch.cat([torch.randperm(rows, generator=generator) for _ in range(epochs)])
    return order.split(size)[:steps]


def _losses(
    model: nn.Module, loss: Callable[[Tensor], Tensor], rows: int, size: int, steps: int, seed: int
) -> Iterator[Tensor]:
    for batch in batches(rows, size, steps, seed):
        model.zero_grad()
        yield loss(batch)


def mlp(side: int, classes: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(side * side, 128), nn.ReLU(), nn.Linear(128, classes)
    )


def cnn(side: int, classes: int) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 5, 2, 2), nn.ReLU(), nn.Conv2d(8, 32, 5, 2, 2), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(32 * (-(-side // 4)) ** 2, 32), nn.ReLU(), nn.Linear(32, classes)),
    )


def from_scratch(
    dataset: Dataset, build: Callable[[int, int], nn.Sequential], pruned: list[int], steps: int
) -> Callable[[int], Trial]:
    """The error is the share of held-out images that are misread, in percent."""
    side = round(dataset.features.shape[1] ** 0.5)
    if dataset.labels is None or side * side != dataset.features.shape[1]:
        raise DataError(f"prune needs square images with labels, and {dataset.name} has none")
    order = torch.randperm(len(dataset.labels), generator=torch.Generator().manual_seed(0))
    pixels = (dataset.features - dataset.features.mean()) / dataset.features.std()
    images, labels = pixels[order].view(-1, 1, side, side), dataset.labels[order].long()
    split = len(order) * 5 // 6

    def start(seed: int) -> Trial:
        torch.manual_seed(seed)
        model = build(side, int(labels.max()) + 1).to(images.device)

        def loss(batch: Tensor) -> Tensor:
            return F.cross_entropy(model(images[batch]), labels[batch])

        def error() -> float:
            return 100 * float((model(images[split:]).argmax(1) != labels[split:]).float().mean())

        losses = _losses(model, loss, split, _IMAGE_BATCH, steps, seed)
        return Trial(list(model.parameters()), [model[i] for i in pruned], steps, losses, error)

    return start


def _calibration(source: Pretrained, model: nn.Module) -> Callable[[], None]:
    sample = torch.randperm(source.training)[:1024].split(128)

    def calibrate() -> None:
        with source.autocast():
            for batch in sample:
                source.embed(model, batch)

    return calibrate


def distilling(source: Pretrained, steps: int) -> Callable[[int], Trial]:
    """The error is the distance from the dense model on held-out samples."""
    with torch.no_grad(), source.autocast():
        everything = torch.arange(len(source.inputs))
        dense = torch.cat([source.embed(source.model, own) for own in everything.split(100)])
        dense = dense.view(len(everything), -1, dense.shape[-1])

    def start(seed: int) -> Trial:
        torch.manual_seed(seed)
        model = copy.deepcopy(source.model)
        layers = linears(model)

        def loss(batch: Tensor | slice) -> Tensor:
            with source.autocast():
                return source.distance(source.embed(model, batch), dense[batch].flatten(0, 1))

        return Trial(
            params=[param.requires_grad_() for own in layers for param in own.parameters()],
            layers=list(layers),
            steps=steps,
            losses=_losses(model, loss, source.training, source.batch_size, steps, seed),
            error=lambda: float(loss(source.held_out)),
            stages=[[m for m in own.modules() if m in layers] for own in blocks(model).children()],
            calibrate=_calibration(source, model),
            model=model,
        )

    return start


def fine_tuning(source: Pretrained, steps: int) -> Callable[[int], Trial]:
    """The error is the held-out cross-entropy."""

    def start(seed: int) -> Trial:
        torch.manual_seed(seed)
        task = Task(source)

        def loss(batch: Tensor | slice) -> Tensor:
            with source.autocast():
                return task(batch)

        return Trial(
            params=[param for param in task.parameters() if param.requires_grad],
            layers=list(linears(task.body)),
            steps=steps,
            losses=_losses(task, loss, source.training, source.batch_size, steps, seed),
            error=lambda: float(loss(source.held_out)),
            calibrate=_calibration(source, task.body),
            model=task.body,
        )

    return start
