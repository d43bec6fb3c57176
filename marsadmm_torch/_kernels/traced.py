"""The tensor kernel's iteration through torch.compile."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from .._runtime.warn import warn
from .._tensors import upload
from . import iterate as eager
from .iterate import Chunk, Columns

_VARIANTS = 64  # of chunk, geometry and penalty
_failed = False


class _Table:
    """Columns whose numbers are in one tensor. Only those that are used enter the graph."""

    def __init__(self, names: tuple[str, ...], numbers: Tensor) -> None:
        self.names, self.numbers = names, numbers

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> list[Tensor]:
        return list(self.numbers[self.names.index(name)].unbind())


@cache
def _compiled() -> Callable[..., object]:
    return torch.compile(eager.iterate, dynamic=False, fullgraph=True)


def iterate(chunk: Chunk, columns: Columns) -> None:
    global _failed
    if not _failed:
        x = chunk.x[0]
        table = _Table(tuple(columns), upload(list(columns.values()), x.dtype.to_real(), x.device))
        try:
            with torch._dynamo.config.patch(recompile_limit=_VARIANTS):
                _compiled()(chunk, table)
            return
        except (
            torch._dynamo.exc.TorchDynamoException,
            torch._dynamo.exc.FailOnRecompileLimitHit,
        ) as error:
            # One graph is compiled whole before it runs, so nothing has moved yet.
            _failed = True
            reason = str(error).strip().partition("\n")[0]
            warn(f"torch.compile failed, so fused=True runs eagerly: {reason}")
    eager.iterate(chunk, columns)
