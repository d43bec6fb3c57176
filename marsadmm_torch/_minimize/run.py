"""The function itself: its arguments, and the problem that they state."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._runtime.precision import exact_maths
from .._solver.guess import Preconditioner
from .._solver.lagrangian import Lagrangian
from .._solver.space import Space
from .loop import Run
from .result import Result
from .resume import check_start
from .statement import (
    Loss,
    check_loss,
    check_reach,
    groups_of,
    preconditioners_of,
    splits_of,
    variables_of,
)


def minimize(
    loss: Loss | None,
    params: Any,
    penalty: Any = None,
    operator: Any = None,
    *,
    terms: Iterable[tuple[Any, Callable[[], Tensor]]] = (),
    tol: float | None = None,
    max_evaluations: int = 100_000,
    max_seconds: float | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
    start: Result | None = None,
    preconditioner: Preconditioner | None = None,
) -> Result:
    """Minimises f(x) + g1(c1(x)) + g2(c2(x)) + ... over parameters on their manifolds.

    The parameters are changed in place. The answer is a stationary point, which for a problem that
    is not convex depends on the start.

    Args:
        loss: f. It takes no argument and returns a scalar, with no `backward`. None for f = 0.
        params: A tensor, tensors, or groups with their own penalty, operator, penalty_weight and
            preconditioner.
        penalty, operator: As for `MARSADMM`: they apply to each parameter.
        terms: Pairs of a penalty and a function of no arguments, of any of the parameters.
        tol: For the relative residuals. Left out, it is 1e-8 in float64 and 1e-4 in float32.
        max_evaluations: The most calls of the loss and the terms.
        max_seconds: The most time, but for giving the last point its structure.
        callback: Gets the `Result` so far after each step on the multipliers, with the parameters
            at that point. If it returns True, the run stops.
        progress: Show a bar.
        start: An earlier `Result`. The run goes on from the parameters with its multipliers, rho
            and scales. A weight, a bound or the data may have changed since.
        preconditioner: A function from a parameter's gradient to about the inverse Hessian of f
            times it.

    Example:
        >>> result = minimize(lambda: model(batch).square().mean(), model.weight, L1(0.01))
        >>> print(result)
    """
    began = time.perf_counter()
    _check_options(tol, max_evaluations, max_seconds, callback)
    if not (start is None or isinstance(start, Result)):
        raise TypeError(f"start must be a Result of minimize, got {type(start).__name__}")
    groups = groups_of(params, penalty, operator, preconditioner)
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(exact_maths())
        stack.enter_context(torch.enable_grad())
        space = Space(variables_of(groups))
        given = space.read()
        try:
            space.write(x := space.nearest(given))
            value = check_loss(loss)
            splits = list(splits_of(groups, terms, space.params))
            if loss is None and not splits:
                raise ValueError("there is nothing to minimise: give a loss, a penalty or terms")
            check_reach(groups, value, splits, space.params)
            problem = Lagrangian(space, loss, splits, math.inf)
            problem.evaluations, problem.began = 1, began
            if (first := problem.at(x)) is None or not first.gradient.isfinite().all():
                raise ValueError("the objective or its gradient is not finite at the start")
            preconditioners = preconditioners_of(groups, space.params)
            if start:
                check_start(start, problem)
            tol = tol or (1e-8 if space.eps < 1e-10 else 1e-4)
            run = Run(problem, first, tol, preconditioners, start)
            del first  # its gradient, y and pull would stay in memory for the whole run
        except BaseException:
            space.write(given)
            raise
        bar = stack.enter_context(tqdm(desc="minimize", unit=" evaluations")) if progress else None
        try:
            return run.to_the_end(max_evaluations, max_seconds, callback, bar)
        except BaseException:
            space.write(run.solver.point.x)
            raise


def _check_options(tol: Any, max_evaluations: Any, max_seconds: Any, callback: Any) -> None:
    if not (tol is None or (isinstance(tol, Real) and 0 < float(tol) < math.inf)):
        raise ValueError(f"tol must be a positive number, got {tol!r}")
    if not (isinstance(max_evaluations, Real) and float(max_evaluations) >= 1):
        raise ValueError(f"max_evaluations must be at least 1, got {max_evaluations!r}")
    if not (max_seconds is None or (isinstance(max_seconds, Real) and float(max_seconds) >= 0)):
        raise ValueError(f"max_seconds must be a non-negative number, got {max_seconds!r}")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, got {callback!r}")
