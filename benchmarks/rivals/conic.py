"""Answers to convex problems from solvers that share nothing with ours."""

import cvxpy
import scipy.optimize
import sklearn.covariance
import sklearn.linear_model
import torch
from torch import Tensor

_TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def graphical_lasso(covariance: Tensor, weight: float) -> Tensor:
    found = sklearn.covariance.graphical_lasso(
        covariance.numpy(force=True), weight, tol=1e-12, enet_tol=1e-14, max_iter=10_000
    )
    return covariance.new_tensor(found[1])


def lasso(design: Tensor, response: Tensor, weight: float) -> Tensor:
    model = sklearn.linear_model.Lasso(weight, fit_intercept=False, tol=1e-14, max_iter=10**6)
    return design.new_tensor(model.fit(design.numpy(force=True), response.numpy(force=True)).coef_)


def linear_program(cost: Tensor, matrix: Tensor, target: Tensor) -> Tensor:
    found = scipy.optimize.linprog(
        cost.numpy(force=True), A_eq=matrix.numpy(force=True), b_eq=target.numpy(force=True)
    )
    return cost.new_tensor(found.x)


def assignment(cost: Tensor) -> Tensor:
    _, columns = scipy.optimize.linear_sum_assignment(cost.numpy(force=True))
    return torch.eye(len(cost), dtype=cost.dtype)[columns]


def unit_diagonal_sdp(weights: Tensor) -> Tensor:
    """The least value."""
    gram = cvxpy.Variable(weights.shape, PSD=True)
    cost = cvxpy.Minimize(cvxpy.trace(weights.numpy(force=True) @ gram))
    value = cvxpy.Problem(cost, [cvxpy.diag(gram) == 1]).solve(solver="CLARABEL")
    return weights.new_tensor(value)


def simplex_regression(design: Tensor, response: Tensor) -> Tensor:
    x = cvxpy.Variable((design.shape[1], response.shape[1]), nonneg=True)
    misfit = cvxpy.Minimize(
        cvxpy.sum_squares(design.numpy(force=True) @ x - response.numpy(force=True))
    )
    cvxpy.Problem(misfit, [cvxpy.sum(x, 0) == 1]).solve(**_TIGHT)
    return design.new_tensor(x.value)
