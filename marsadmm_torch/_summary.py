"""What the optimizer is doing to each parameter."""

from typing import NamedTuple

from ._checkpoint.packing import manifold_name
from ._geometry import manifold_of
from ._ranks.shards import whole
from ._step.view import View
from ._tensors import STEPS, working_point


class Row(NamedTuple):
    name: str
    manifold: str
    kernel: str | None  # None before its first step
    step_size: float | None
    zeros: float  # the share of its entries, as they are now
    distance: float  # from its manifold: the largest error in its constraints


class Summary(dict[str, Row]):
    """A row for each parameter, by name. It prints as a table."""

    def __repr__(self) -> str:
        lines = [("parameter", "manifold", "kernel", "step size", "zeros", "distance")]
        for row in self.values():
            step = "-" if row.step_size is None else f"{row.step_size:.2g}"
            numbers = (step, f"{row.zeros:.1%}", f"{row.distance:.1g}")
            lines.append((row.name, row.manifold, row.kernel or "-", *numbers))
        widths = [max(map(len, column)) for column in zip(*lines)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def row_of(name: str, view: View, kernel: str | None) -> Row:
    x, stepped = working_point(whole(view.param), None), bool(view.state.get(STEPS))
    return Row(
        name=name,
        manifold=manifold_name(manifold_of(view.param)),
        kernel=kernel,
        step_size=view.state.get("eta", view.group["step_size"]) if stepped else None,
        zeros=1 - int(x.count_nonzero()) / x.numel() if x.numel() else 0.0,
        distance=float(view.geometry.distance(x)) if x.numel() else 0.0,
    )
