"""A verdict of `minimize` is true or is not given, whatever the units."""

import copy
import math

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import SPHERE, STIEFEL, assert_near, point
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

from marsadmm_torch import L1, Box, NonNegative, Simplex, Sparsity, minimize

PRECISIONS = [torch.float64, torch.float32]


def program(seed, n):
    """Least squares with a lasso on some entries, bounds, an equation and two inequalities."""
    rng = np.random.default_rng(seed)
    design, rows = rng.normal(size=(3 * n, n)), rng.normal(size=(3, n))
    response, inside = design @ rng.normal(size=n), 0.3 * rng.normal(size=n)
    limits = rows @ inside + [[0, -np.inf, -0.1], [0, 0.1, np.inf]]
    return design, response, rows, limits, 0.2 * (np.arange(n) % 2)


def by_slsqp(design, response, rows, limits, weights):
    """With x as the difference of two non-negative vectors."""
    n, both = len(weights), lambda matrix: np.hstack([matrix, -matrix])

    def objective(z):
        residual, costs = both(design) @ z - response, np.tile(weights, 2)
        return (residual**2).mean() + costs @ z, 2 * residual @ both(design) / len(design) + costs

    constraints = [
        scipy.optimize.LinearConstraint(both(rows[own]), *limits[:, own])
        for own in (slice(1), slice(1, 3))
    ]
    options = {"bounds": [(0, 1)] * 2 * n, "constraints": constraints, "tol": 1e-14}
    z = scipy.optimize.minimize(objective, np.zeros(2 * n), jac=True, method="SLSQP", **options).x
    return z[:n] - z[n:]


@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    n=st.sampled_from([5, 12, 40]),
    place=st.integers(0, 4),
    is_row=st.booleans(),
    factor=st.sampled_from([1e-6, 1e6]),
    start=st.sampled_from(["zero", "in its units", "in the others'"]),
)
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_one_unit_changes_neither_verdict_nor_answer(dtype, seed, n, place, is_row, factor, start):
    data = program(seed, n)
    design, response, rows, limits, weights = (torch.tensor(own, dtype=dtype) for own in data)
    units, row_units = torch.ones(n, dtype=dtype), torch.ones(3, dtype=dtype)
    (row_units if is_row else units)[place % 3 if is_row else place] = factor
    x = torch.randn(n, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    x = ({"zero": 0, "in its units": units}.get(start, 1) * x).requires_grad_()
    result = minimize(
        lambda: (design @ (x / units) - response).square().mean(),
        x,
        [L1(weights / units), Box(-units, units)],
        terms=[(Box(*(limits * row_units)), lambda: row_units * (rows @ (x / units)))],
    )
    assert result.status == "converged", result
    best = torch.tensor(by_slsqp(*data), dtype=dtype)
    assert_near(x / units, best, 1e-6 if dtype is torch.float64 else 3e-3)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("columns", [4, 60])
def test_least_squares_with_incomes_and_years(dtype, columns):
    table = torch.randn(400, columns, dtype=torch.float64)
    table[:, 0], table[:, 1], table[:, 2] = 5e4 * (1 + 0.3 * table[:, 0]), 2000 + 9 * table[:, 1], 1
    spreads = table.std(0).clamp_min(1)
    response = ((table - table.mean(0)) / spreads).sum(1) + 0.1 * torch.randn(400)
    fitted = table @ torch.linalg.lstsq(table / spreads, response[:, None]).solution[:, 0].div(
        spreads
    )
    least = (fitted - response).square().mean().item()
    x, table, response = torch.randn(columns, dtype=dtype), table.to(dtype), response.to(dtype)
    result = minimize(lambda: (table @ x - response).square().mean(), x.requires_grad_())
    assert result.converged or (dtype, result.status) == (torch.float32, "stalled")
    assert result.value == pytest.approx(least, rel=1e-7 if dtype is torch.float64 else 1e-2)


def test_the_breast_cancer_table_as_it_comes(double):
    table, labels = load_breast_cancer(return_X_y=True)
    model = LogisticRegression(C=100, solver="newton-cholesky", tol=1e-12).fit(table, labels)
    signed = torch.tensor(np.c_[table, np.ones(len(table))] * (2 * labels[:, None] - 1))
    x = torch.zeros(31, requires_grad=True)
    result = minimize(
        lambda: torch.nn.functional.softplus(-signed @ x).sum() + x[:30].square().sum() / 200, x
    )
    assert result.converged and result.evaluations < 1500
    torch.testing.assert_close(x[:30], torch.tensor(model.coef_[0]), rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_huge_weight_does_not_hide_the_other_entries(dtype):
    x, target = torch.ones(6, dtype=dtype, requires_grad=True), torch.arange(6.0, dtype=dtype)
    weights = torch.tensor([1e10, 0.5] * 3, dtype=dtype)
    assert minimize(lambda: (x - target).square().sum() / 2, x, L1(weights)).converged
    assert_near(x, (target - weights).relu(), 1e-3)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("start", [0.0, 1e6])
@pytest.mark.parametrize(("penalty", "shift"), [(Box(upper=1), 0), (Box(1, 1), 0), (L1(100), 1)])
def test_a_large_entry_does_not_hide_a_miss_of_a_small_one(penalty, shift, start, dtype):
    """Nor does the size that the small one had at the start, or on its way."""
    x = torch.full((2,), start, dtype=dtype, requires_grad=True)
    target = torch.tensor([1e6, 5], dtype=dtype)
    terms = [(penalty, lambda: x[1] - shift)]
    result = minimize(lambda: (x - target).square().sum(), x, terms=terms)
    assert result.converged and x[1].item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(
    ("large", "small", "penalty", "function", "answer"),
    [(40, 3, Box(upper=1), torch.square, 1.0), (3, 40, Simplex(), torch.clone, 1 / 40)],
)
def test_a_weak_slope_beside_strong_forces_is_not_certified_unmet(
    large, small, penalty, function, answer, dtype
):
    x = torch.zeros(large + small, dtype=dtype, requires_grad=True)
    result = minimize(
        lambda: (x[:large] - 1e6).square().sum() + ((x[large:] - 5).square() + 1).sqrt().sum(),
        x,
        terms=[(penalty, lambda: function(x[large:]))],
    )
    is_right = (x[large:] / answer - 1).abs().max() < 2e-3
    assert result.status == "stalled" or (result.converged and is_right)


def test_a_target_that_is_only_rounding_is_met_by_zeros(double):
    x, target = torch.ones(3, requires_grad=True), 0.3 - 0.2 - 0.1
    terms = [(Box(target, target), lambda: x[0] + x[1])]
    assert target < 0
    assert minimize(lambda: (x - 1).square().sum(), x, NonNegative(), terms=terms).converged
    assert_near(x, torch.tensor([0.0, 0, 1]), 1e-8)


UNBOUNDED = {
    "one entry": lambda x: {"loss": lambda: (x[1:] - 1).square().sum() - x[0]},
    "a logarithm": lambda x: {"loss": lambda: -x.log().sum()},
    "a ray in a cone": lambda x: {
        "loss": lambda: -x.sum(),
        "penalty": NonNegative(),
        "terms": [(Box(1, 1), lambda: x[0] - 2 * x[1])],
    },
}


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, dtype):
    x = torch.ones(3, dtype=dtype, requires_grad=True)
    result = minimize(params=x, **UNBOUNDED[name](x))
    assert result.status == "unbounded" and x.isfinite().all() and result.evaluations < 5000


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_slanted_valley_with_no_floor_is_never_certified(dtype):
    x = torch.tensor([1.0, 3], dtype=dtype, requires_grad=True)
    assert minimize(lambda: (x[0] - x[1]) ** 2 - x.sum(), x).status in ("unbounded", "stalled")


FAR_AWAY = {
    "a minimum": lambda x: {"loss": lambda: (x - 1e14).square().sum()},
    "a bound": lambda x: {"loss": lambda: -x.sum(), "penalty": Box(upper=1e14)},
    "a row": lambda x: {"loss": x.sum, "terms": [(Box(lower=1), lambda: x / 1e14)]},
}


@pytest.mark.parametrize("name", FAR_AWAY)
def test_a_far_answer_is_neither_unbounded_nor_infeasible(double, name):
    x = torch.ones(2, requires_grad=True)
    assert minimize(params=x, **FAR_AWAY[name](x)).converged
    assert_near(x / 1e14, torch.ones(2), 1e-7)


def test_a_loss_that_only_flattens_is_not_unbounded(double):
    x = torch.ones(2, requires_grad=True)
    assert minimize(lambda: x.reciprocal().sum(), x).status == "stalled"


INFEASIBLE = {
    "two rows": lambda x: [(Box(lower=1), x.sum), (Box(upper=0.5), lambda: x.sum() + 0)],
    "a box and a row": lambda x: [(Box(1, 2), lambda: x), (Box(-1, 0), x.sum)],
    "two balls": lambda x: [
        (Box(upper=1), lambda: torch.stack([x - 2, x + 2]).square().sum(1)),
    ],
}


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("n", [3, 50])
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name, n, dtype):
    x = torch.randn(n, dtype=dtype, requires_grad=True)
    result = minimize(lambda: (x - 1).square().sum(), x, terms=INFEASIBLE[name](x))
    assert result.status == "infeasible" and "term" in result.message
    assert result.evaluations < 5000


def test_infeasible_on_a_manifold(double):
    x = point(SPHERE, 6)
    assert minimize(x.sum, x, Box(0.6, 1)).status == "infeasible"


def test_a_local_minimum_of_the_miss_is_no_evidence(double):
    """The row is met at about -2.2, and is least missed nearby at 1."""
    x = torch.tensor([1.5], requires_grad=True)
    result = minimize(None, x, terms=[(Box(0, 0), lambda: x**3 - 3 * x + 4)])
    assert result.status in ("stalled", "converged")
    assert result.converged or "term 0" in result.message


def test_a_start_where_every_derivative_vanishes_is_no_evidence(double):
    x = torch.zeros(3, requires_grad=True)
    result = minimize(lambda: x.square().sum(), x, terms=[(Box(1, 1), lambda: x.square().sum())])
    assert result.status in ("stalled", "converged")


@pytest.mark.parametrize("size", [4, 60])
def test_a_count_that_cannot_be_met_has_only_stalled(double, size):
    x = torch.randn(size, requires_grad=True)
    result = minimize(lambda: x.square().sum(), x, [Box(1, 2), Sparsity(keep=2)])
    assert result.status == "stalled" and "nearer" in result.message


@pytest.mark.parametrize("size", [0, 1e-13, 1e9])
def test_the_size_of_the_start_does_not_matter(double, size):
    root = torch.randn(5, 5)
    first, x = torch.ones(5, requires_grad=True), (size * torch.randn(5)).requires_grad_()
    for own in (first, x):
        assert minimize(lambda own=own: (root @ own).square().sum(), own, Simplex()).converged
    assert_near(x, first, 1e-6)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("n", [3, 40])
def test_a_minimum_where_all_scales_vanish(double, power, n):
    x, root = torch.randn(n, requires_grad=True), torch.randn(2 * n, n)
    assert minimize(lambda: (root @ x).pow(power).sum(), x).converged and x.abs().max() < 1e-7


def test_a_row_whose_derivative_vanishes_where_it_is_met(double):
    """It has no multiplier, and the value is off by the root of its miss."""
    x, target = torch.randn(30, requires_grad=True), torch.randn(30) + 1
    terms = [(Box(0, 0), lambda: x.sum().square())]
    result = minimize(lambda: (x - target).square().sum(), x, terms=terms, tol=1e-6)
    assert result.converged and result.value == pytest.approx(30 * target.mean().item() ** 2, 1e-5)


def test_a_smallest_eigenvector_in_raw_units(double):
    table = torch.randn(200, 6) @ (torch.eye(6) + 0.3 * torch.randn(6, 6))
    matrix, x = (table * torch.logspace(0, 5, 6)).T.cov(), point(SPHERE, 6)
    result = minimize(lambda: x @ matrix @ x, x)
    largest = torch.linalg.eigvalsh(matrix.inverse())[-1]
    assert result.converged and result.value == pytest.approx(1 / largest.item(), rel=1e-6)


@pytest.mark.parametrize("penalty", [None, L1(0.01)])
def test_the_parameters_of_a_copy_are_refused(penalty):
    model, rows = torch.nn.Linear(3, 1), torch.randn(20, 3)
    other = copy.deepcopy(model)
    with pytest.raises(ValueError, match="the loss does not depend on any"):
        minimize(lambda: model(rows).square().mean(), other.parameters(), penalty)
    assert torch.equal(other.weight, model.weight)


def test_what_nothing_reaches_is_refused():
    x, y = torch.ones(2, requires_grad=True), geoopt.ManifoldParameter(torch.ones(3, 2), STIEFEL)
    with pytest.raises(ValueError, match="neither the loss nor a term depends on parameter 1"):
        minimize(lambda: x.square().sum(), [x, y])
    with pytest.raises(ValueError, match=r"term 0 \(Box\) does not depend on any"):
        minimize(lambda: x.square().sum(), x, terms=[(Box(0, 0), y.sum)])
    assert (x == 1).all() and (y == 1).all()


def test_the_history_measures_the_subgradient(double):
    x, design = torch.zeros(40, requires_grad=True), torch.randn(30, 40)
    history = minimize(lambda: (design @ x - 1).square().sum(), x, L1(2.0)).history
    column = [row["subgradient"] for row in history[:-1]]
    assert math.inf > column[0] > 1e4 * column[-1] > 0
