"""The average of the points of a table with sparse gradients. Each row averages its own visits.

`average` then holds the average minus x, so that it follows whatever the user does to a row.
"""

import torch

from .._kernels import compiled
from .._kernels.job import Job
from .._rules.averages import WINDOW
from .._tensors import hold, working_point


def average_rows(job: Job) -> None:
    """After the move, and before the rows go back."""
    rows, lags, master = job.rows, job.state["average"], job.tensors.get("master")
    assert rows is not None
    if not job.state["has_visits"]:
        hold(job.state, "visits", lags.zero_().real.new_zeros(len(lags)))
    visits = job.state["visits"]
    if master is None and compiled.average_rows(lags, visits, job.point, rows, job.x, WINDOW):
        return
    before = job.point.index_select(0, rows)
    before = working_point(before, None if master is None else master.index_select(0, rows))
    earlier = visits.index_select(0, rows)
    kept = torch.div(earlier, earlier + WINDOW).view(-1, *[1] * (lags.ndim - 1))
    compiled.put_rows(lags, rows, lags.index_select(0, rows).add_(before - job.x).mul_(kept))
    compiled.put_rows(visits, rows, earlier + 1)
