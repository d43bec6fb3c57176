"""Chooses between the averaged and the last point: by the run's own signs, or by a closure."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from .._ranks.shards import whole, write
from .._runtime.precision import exact_maths
from .._runtime.restoring import restored
from .._step.evaluator import Closure, Evaluator
from .._step.plan import Plan
from .._step.view import View
from .final_points import Finals, final_points

_MUCH = 0.05  # of the iterate's loss: a final point that costs more is warned of


class Judge(NamedTuple):
    closure: Closure
    evaluator: Evaluator


def chosen(plan: Plan, views: Sequence[View], travels: bool, judge: Judge | None) -> Finals:
    """The parameters hold the iterate, and do so again in the end. Every rank must call it."""
    peers, usual = plan.peers, False if travels else None
    if judge is None:
        return _candidate(plan, views, usual)
    sign = -1 if all(group["maximize"] for group in plan.option_groups()) else 1
    iterate, best = _loss_at({}, plan, judge, sign), None
    has_average = peers.on_any_rank(any("average" in view.state for view in views))
    for averaged in dict.fromkeys([usual, False, True] if has_average else [usual]):
        finals = _candidate(plan, views, averaged)
        # A point that misses a constraint may well have the lower loss.
        rank = peers.mean(finals.faults), _loss_at(finals.points, plan, judge, sign)
        if best is None or rank < best[0]:
            best = rank, finals
    assert best is not None
    (_, loss), finals = best
    if loss == math.inf:
        finals.warnings.append("finalize's closure gave no finite loss for the finalised weights.")
    elif loss - iterate > _MUCH * abs(iterate):
        finals.warnings.append(
            f"the exact structure costs much: finalize's closure gives {sign * loss:.4g} for the "
            f"finalised weights, and {sign * iterate:.4g} for those of the last step. Train for "
            "longer, or lower the penalty."
        )
    return finals


def _candidate(plan: Plan, views: Sequence[View], averaged: bool | None) -> Finals:
    for view in views:
        view.averaged = averaged
    with exact_maths():
        return final_points(plan.option_groups(), views)


def _loss_at(points: dict[Tensor, Tensor], plan: Plan, judge: Judge, sign: int) -> float:
    """The mean over the ranks. Each call sees the same random numbers, and leaves no trace."""
    with plan.own_writes(), ExitStack() as stack:
        stack.callback(plan.peers.publish)
        stack.enter_context(judge.evaluator.without_trace(plan.params()))
        stack.enter_context(restored(list(points)))
        stack.callback(plan.peers.reshard)
        write(points)
        plan.peers.publish()
        torch.clear_autocast_cache()
        with torch.enable_grad():  # the closure of `step` will do, though it calls backward
            loss = _number(judge.closure())
    loss = plan.peers.mean(sign * loss)
    return loss if math.isfinite(loss) else math.inf


def _number(loss: object) -> float:
    if isinstance(loss, Tensor) and loss.numel() == 1 and not loss.is_complex():
        return float(whole(loss.detach()))
    if isinstance(loss, Real):
        return float(loss)
    found = f"a tensor of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
    raise TypeError(f"the closure must return the loss as one real number, and returned {found}")
