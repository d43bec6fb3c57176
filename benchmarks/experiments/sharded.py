"""What a step costs each rank under FSDP2, counted on torch's fake process group.

The parameters are on the meta device, so nothing is computed, sent or timed.
"""

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.testing._internal.distributed.fake_pg import FakeStore

from marsadmm_torch import MARSADMM, Sparsity, orthogonal

from ..harness import report
from ..harness.meters import Traffic, state_bytes
from ..harness.models import step_at
from ..harness.options import Options
from ..harness.store import Row

# One step of each sort past the early ones, with its share: every 4th looks, every 10th chooses.
_SORTS = {40: 0.05, 44: 0.2, 45: 0.7, 50: 0.05}


class Shape(NamedTuple):
    name: str
    layers: int
    width: int
    hidden: int


SHAPES = [Shape("GPT-2's blocks", 12, 768, 3072), Shape("7 billion", 32, 4096, 16384)]
QUICK = [Shape("small", 2, 64, 256)]


def _block(shape: Shape) -> nn.Module:
    sizes = [(shape.width, shape.width)] * 4
    sizes += [(shape.width, shape.hidden), (shape.hidden, shape.width)]
    layers = [orthogonal(nn.Linear(*size)) for size in sizes]
    return nn.Sequential(*layers, nn.LayerNorm(shape.width), nn.LayerNorm(shape.width))


def _row(shape: Shape, ranks: int) -> Row:
    mesh = init_device_mesh("cpu", (ranks,))
    with torch.device("meta"):
        blocks = [_block(shape) for _ in range(shape.layers)]
    for block in blocks:
        fully_shard(block, mesh=mesh)
    params = [param for block in blocks for param in block.parameters()]
    weights: Any = {
        "params": [param for param in params if param.ndim == 2],
        "penalty": Sparsity(0.5),
    }
    optimizer = MARSADMM([weights, {"params": [param for param in params if param.ndim == 1]}])
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer.step()
    collectives = sent = peak = 0.0
    for number, share in _SORTS.items():
        with Traffic() as traffic:
            step_at(optimizer, number)()
        collectives, sent = collectives + share * traffic.collectives, sent + share * traffic.sent
        peak = max(peak, traffic.peak)
    whole, state = sum(4 * param.numel() for param in params), state_bytes(optimizer)
    return {
        "model": f"{shape.name}, {whole / 2**30:.2g} GiB",
        "ranks": ranks,
        "state, MiB": f"{state / 2**20:,.1f}",
        "state x ranks / parameters": f"{state * ranks / whole:.2f}",
        "peak of temporaries, MiB": f"{peak / 2**20:,.1f}",
        "collectives a step": f"{collectives:.3g}",
        "sent a step, MiB": f"{sent / 2**20:,.1f}",
    }


def main(options: Options) -> None:
    rows = []
    for shape in QUICK if options.quick else SHAPES:
        for ranks in (8, 64) if options.wants(shape.name) else ():
            dist.init_process_group("fake", rank=0, world_size=ranks, store=FakeStore())
            try:
                rows.append(_row(shape, ranks))
            finally:
                dist.destroy_process_group()
    report.show(rows, options, "sharded", seeds=1)
