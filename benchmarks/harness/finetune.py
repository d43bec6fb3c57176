"""One run of fine-tuning, with an ordinary event in it."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import prodigyopt
import torch
from torch import nn

from marsadmm_torch import MARSADMM

from ..problems.pretrained import Pretrained, Task
from ..problems.pruning import batches
from .store import Row

Curve = Callable[[float], float]  # of the share of the run that is done
OURS, ADAMW, CLIPPED, PRODIGY = "ours", "AdamW", "AdamW with clipping", "Prodigy"
_CORRUPT_BATCHES = 5


def warm_up(done: float) -> float:
    return min(20 * done, 1.0)


def decay(done: float) -> float:
    return min(warm_up(done), max(1 - done, 0.0))


def restarts(done: float) -> float:
    return min(warm_up(done), math.cos(3 * done % 1 * math.pi / 2) ** 2)


class Event(NamedTuple):
    """All but a schedule come when a quarter of the run is done."""

    name: str = ""
    scale: float = 1.0  # of the loss from then on
    corrupt: bool = False  # some batches have wrong labels, and a loss that is 100 times as large
    unfreezes: bool = False  # until then only the head trains
    ours: Curve = lambda _: 1.0  # the schedule that multiplies our step
    theirs: Curve = decay

    def for_rivals(self) -> "Event":
        """Our schedule is nothing to them, so they need not run again for it."""
        plain = self._replace(name="", ours=Event().ours)
        return plain if plain == Event() else self


EVENTS = [
    Event("five corrupt batches", corrupt=True),
    Event("the loss times 100", scale=100.0),
    Event("the loss over 100", scale=0.01),
    Event("the body unfrozen late", unfreezes=True),
    Event("warm-up", ours=warm_up),
    Event("warm-up and decay", ours=decay),
    Event("cosine restarts", ours=restarts, theirs=restarts),
]


def _optimizer(method: str, params: list[Any], event: Event, lr: float) -> tuple[Any, Curve]:
    if method == OURS:
        return MARSADMM(params), event.ours
    if method == PRODIGY:  # as its authors advise
        return prodigyopt.Prodigy(params), lambda done: math.cos(done * math.pi / 2) ** 2
    return torch.optim.AdamW(params, lr, fused=True), event.theirs


def fine_tune(
    source: Pretrained, lora: bool, event: Event, method: str, lr: float, seed: int, steps: int
) -> list[Row]:
    torch.manual_seed(seed)
    task, began = Task(source, lora), time.perf_counter()
    params = [param for param in task.parameters() if param.requires_grad]
    body = [param for param in task.body.parameters() if param.requires_grad]
    optimizer, curve = _optimizer(method, params, event, lr)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: curve((k + 0.5) / steps))
    for step, batch in enumerate(batches(source.training, source.batch_size, steps, seed)):
        since = step - steps // 4
        corrupt = event.corrupt and 0 <= since < _CORRUPT_BATCHES
        for param in body:
            param.requires_grad_(since >= 0 or not event.unfreezes)
        optimizer.zero_grad()
        with source.autocast():
            loss = 100 * task(batch, batch.roll(1)) if corrupt else task(batch)
        (loss * (event.scale if since >= 0 else 1)).backward()
        if method == CLIPPED:
            nn.utils.clip_grad_norm_(params, 1.0)
        optimizer.step()
        scheduler.step()
    getattr(optimizer, "finalize", lambda: None)()
    seconds = time.perf_counter() - began
    with torch.no_grad(), source.autocast():
        return [{"loss": float(task(source.held_out)), "seconds": seconds}]
