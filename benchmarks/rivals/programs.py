"""SLSQP and Clarabel on a program in NumPy, and a check of any point against its boxes."""

import warnings

import cvxpy
import numpy as np
import scipy.optimize

from ..problems.public import Array, Program

_MET = 1e-6


def is_feasible(program: Program, x: Array) -> bool:
    """Each row is met to 1e-6 of its terms' sizes, or of 1."""
    values, jacobian = program.rows(x)
    pairs = ((x, abs(x), program.bounds), (values, abs(jacobian) @ abs(x), program.row_bounds))
    return all(
        (abs(u - u.clip(*bounds)) <= _MET * np.maximum(sizes, 1)).all()
        for u, sizes, bounds in pairs
    )


def slsqp(program: Program, start: Array, radius: float = np.inf) -> float:
    """Its value within that share of each entry's size. NaN if its point is not feasible."""
    room = radius * np.maximum(abs(start), 1)
    lower, upper = program.bounds
    bounds = scipy.optimize.Bounds(*((start + own).clip(lower, upper) for own in (-room, room)))
    rows = scipy.optimize.NonlinearConstraint(
        lambda x: program.rows(x)[0], *program.row_bounds, jac=lambda x: program.rows(x)[1]
    )
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            program.objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=[rows] * bool(len(program.row_bounds[0])),
            options={"ftol": 1e-12, "maxiter": 1000},
        )
    return float(found.fun) if is_feasible(program, found.x) else np.nan


def clarabel(program: Program, hessian: scipy.sparse.spmatrix) -> float:
    """The least value of a quadratic program."""
    x, origin = cvxpy.Variable(hessian.shape[0]), np.zeros(hessian.shape[0])
    constant, cost = program.objective(origin)
    constraints = []
    for u, (lower, upper) in (
        (x, program.bounds),
        (program.rows(origin)[1] @ x, program.row_bounds),
    ):
        equal = lower == upper
        above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        found = (u[equal] == lower[equal], u[above] >= lower[above], u[below] <= upper[below])
        constraints += [own for own in found if own.size]
    value = cvxpy.quad_form(x, cvxpy.psd_wrap(hessian)) / 2 + cost @ x + constant
    problem = cvxpy.Problem(cvxpy.Minimize(value), constraints)
    least = problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return float(least)
