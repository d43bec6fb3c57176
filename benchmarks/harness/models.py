"""A step on all parameters of a large model: its operators, bytes, temporaries and time."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import geoopt
import torch
from torch import Tensor

from marsadmm_torch import MARSADMM, Sparsity

from ..problems import shapes
from .meters import Traffic
from .options import Options
from .runner import now
from .store import Row

RUN = 200  # the first steps of a run, over which ours is averaged
# One step of each sort, by its number. The defaults review their way in the early steps and
# then in every fourth, and a count chooses its entries in every tenth.
_SORTS = {5: lambda k: k < 32 and k % 10, 30: lambda k: k < 32 and not k % 10}
_SORTS |= {40: lambda k: k >= 32 and not k % 20, 50: lambda k: k >= 32 and k % 20 == 10}
_SORTS |= {
    44: lambda k: k >= 32 and k % 10 and not k % 4,
    45: lambda k: k >= 32 and k % 10 and k % 4,
}
SHARES = {at: sum(bool(is_one(k)) for k in range(RUN)) / RUN for at, is_one in _SORTS.items()}


def _half_zero(params: list[Tensor], **options: Any) -> MARSADMM:
    weights: Any = {
        "params": [param for param in params if param.ndim > 1],
        "penalty": Sparsity(0.5),
    }
    return MARSADMM([weights, {"params": [param for param in params if param.ndim < 2]}], **options)


def step_at(optimizer: torch.optim.Optimizer, number: int) -> Callable[[], object]:
    """Its next step, which for ours is of the sort that has this number in a run."""
    for state in optimizer.state.values():
        state.update({key: number for key in ("count", "points") if key in state})
    for group in optimizer.param_groups if isinstance(optimizer, MARSADMM) else ():
        group["step"] = number
    return optimizer.step


def copying(entries: float, device: torch.device) -> float:
    """The least seconds in which so many float32 numbers are copied."""
    source, target = torch.ones(2, int(entries), device=device)
    times = []
    for _ in range(5):
        began = now(device)
        target.copy_(source)
        times.append(now(device) - began)
    return min(times)


def _row(name: str, make: Callable[..., Any], params: list[Tensor], counted: bool) -> Row:
    optimizer, device = make(params), params[0].device
    size = sum(param.nbytes for param in params)
    for _ in range(1 if counted else 2):  # the first step lays out the state
        optimizer.step()
    sorts = SHARES if isinstance(optimizer, MARSADMM) else {0: 1.0}
    taken, operators, moved, peak = {}, 0.0, 0.0, 0.0
    for number, share in sorts.items():
        times = []
        for _ in range(3 if share > 0.5 else 1):
            step, began = step_at(optimizer, number), now(device)
            step()
            times.append(now(device) - began)
        taken[number] = statistics.median(times)
        if counted:
            with Traffic() as traffic:
                step_at(optimizer, number)()
            operators, moved = operators + share * traffic.operators, moved + share * traffic.moved
            peak = max(peak, traffic.peak)
    counts = {
        "operators": f"{operators:,.0f}",
        "bytes / parameters": f"{moved / size:.0f}",
        "temporaries, MiB": f"{peak / 2**20:,.0f}",
    }
    seconds = sum(share * taken[number] for number, share in sorts.items())
    row = {"optimizer": name, "seconds": f"{seconds:.3g}"} | (counts if counted else {})
    if any(group.get("penalty") for group in optimizer.param_groups):
        choosing = (taken[50] - taken[45]) / 10
        row["choosing zeros adds"] = f"{choosing / (seconds - choosing):.0%}"
    return row


def rows(options: Options) -> list[Row]:
    adam = ("RiemannianAdam", geoopt.optim.RiemannianAdam, True)
    plain = [
        ("AdamW, foreach", partial(torch.optim.AdamW, foreach=True), True),
        ("AdamW, fused", partial(torch.optim.AdamW, fused=True), False),
        adam,
        ("ours, tensor kernel", partial(MARSADMM, fused=False), True),
        ("ours", MARSADMM, False),
        ("ours, adamw", MARSADMM.adamw, False),
        (
            "ours, 80% zeros, shared",
            partial(MARSADMM, penalty=Sparsity(0.8, shared=True, ramp=0)),
            False,
        ),
    ]
    sparse = [adam, ("ours, tensor kernel", partial(_half_zero, fused=False), True)]
    models: list[Any] = [("GPT-2's shapes", shapes.gpt2, plain)]
    models += [
        (
            "ResNet-50, orthogonal, half zero",
            shapes.orthogonal_resnet,
            [*sparse, ("ours", _half_zero, False)],
        )
    ]
    if options.quick:
        models = [("a small GPT", partial(shapes.gpt2, 1, 16, 100), plain)]
    found = []
    for model, build, entrants in models:
        if options.wants(model):
            params = build()
            for param in params:
                param.data = param.data.to(options.device)
                param.grad = torch.randn_like(param)
            found += [
                {"model": model} | _row(name, make, params, own) for name, make, own in entrants
            ]
            # The defaults read five tensors like the parameter, and write four.
            seconds = copying(4.5 * sum(map(torch.numel, params)), options.device)
            found.append({"model": model, "optimizer": "copying", "seconds": f"{seconds:.3g}"})
    return found
