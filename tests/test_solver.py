"""The solver on stiff problems, its local minima, and `start` and `preconditioner`."""

import itertools
import math
import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import STIEFEL, assert_near, point
from sklearn.linear_model import Lasso, OrthogonalMatchingPursuit

import marsadmm_torch as m
from benchmarks.problems import stiff
from benchmarks.problems.field import PROBLEMS
from marsadmm_torch import L1, Box, NonNegative, Result, Simplex, Sparsity, minimize
from marsadmm_torch._kernels import compiled
from marsadmm_torch._solver.lagrangian import Lagrangian
from marsadmm_torch._solver.memory import memory_for
from marsadmm_torch._solver.space import Space
from marsadmm_torch._structure.split import Split

pytestmark = pytest.mark.usefixtures("double")


def lasso(rows=40, columns=80):
    design = torch.randn(rows, columns) + 0.5 * torch.randn(rows, 1)
    response, x = design[:, :5].sum(1) + 0.1 * torch.randn(rows), torch.zeros(columns)

    def best(weight):
        model = Lasso(weight, fit_intercept=False, tol=1e-13, max_iter=10**6)
        return torch.tensor(model.fit(design.cpu(), response.cpu()).coef_)

    return x.requires_grad_(), lambda: (design @ x - response).square().mean() / 2, best


@pytest.mark.parametrize("n", [15, 100])
def test_a_condition_of_1e10_that_no_diagonal_cures(n):
    basis = torch.linalg.qr(torch.randn(n, n)).Q
    root, target = torch.logspace(0, 5, n)[:, None] * basis, torch.randn(n)
    x = torch.zeros(n, requires_grad=True)
    result = minimize(lambda: (root @ (x - target)).square().sum() + 1, x)
    assert result.converged and result.evaluations < 1500
    assert_near(x, target, 1e-3)


def test_a_degenerate_linear_program_in_raw_units():
    units, row_units = 10 ** (4 * torch.rand(60)), 10 ** (4 * torch.rand(30, 1))
    matrix = torch.randn(30, 60) * (torch.rand(30, 60) < 0.2) * row_units / units
    target, cost = matrix @ (units * (torch.rand(60) < 0.3)), torch.rand(60) / units
    x = torch.zeros(60, requires_grad=True)
    terms = [(Box(target, target), lambda: matrix @ x)]
    result = minimize(lambda: cost @ x, x, NonNegative(), terms=terms)
    best = scipy.optimize.linprog(cost.cpu(), A_eq=matrix.cpu(), b_eq=target.cpu())
    assert result.converged and result.evaluations < 2000
    assert result.value == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize(("share", "seed", "most"), [(1e-5, 0, 6000), (1e-6, 1, 10_000)])
def test_a_large_problem_with_a_few_stiff_directions(share, seed, most):
    torch.manual_seed(seed)
    instance = stiff.poisson_lasso(share, 50, 2100)
    x, result = instance.solved()
    (gradient,) = torch.autograd.grad(instance.smooth(x := x.clone().requires_grad_()), x)
    scaled = -gradient / instance.terms[0][0].weight
    assert result.converged and result.evaluations < most
    assert scaled.abs().max() < 1 + 1e-4
    assert_near(scaled[x != 0], x[x != 0].sign(), 1e-4)


def test_a_loss_that_is_stiff_everywhere_beside_a_weak_term():
    """With a rho that lags behind the loss, it takes nearly twice as many evaluations."""
    times, x = torch.linspace(0, 1, 5000), torch.zeros(5000, requires_grad=True)
    signal = (14 * times).sin() * (5 * times).cos() + 0.3 * torch.randn(5000)

    def loss():
        return ((x - signal).square().sum() + 7e3 * x.diff().square().sum()) / 2

    result = minimize(loss, x, L1(0.2), tol=1e-6)
    scaled = -torch.autograd.grad(loss(), x)[0] / 0.2
    assert result.converged and result.evaluations < 2800
    assert scaled.abs().max() < 1 + 1e-4 and (x == 0).any()
    assert_near(scaled[x != 0], x[x != 0].sign(), 1e-4)


def test_a_function_with_no_second_derivative():
    class Rosenbrock(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.gradient = x.new_tensor(scipy.optimize.rosen_der(x.numpy(force=True)))
            return x.new_tensor(scipy.optimize.rosen(x.numpy(force=True)))

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, seed):
            return seed * context.gradient

    x = torch.zeros(6, requires_grad=True)
    assert minimize(lambda: Rosenbrock.apply(x), x).converged
    assert_near(x, torch.ones(6), 1e-8)


def test_a_pole_just_outside_a_bound():
    x = torch.ones(2, requires_grad=True)
    result = minimize(lambda: (x.reciprocal() + 1e4 * x).sum(), x, Box(1e-4, 10))
    assert result.converged
    assert_near(x, torch.full((2,), 0.01), 1e-9)


@pytest.mark.parametrize("is_precision", [True, False])
def test_spd_in_raw_units(is_precision):
    table = torch.randn(200, 12) @ (torch.eye(12) + 0.3 * torch.randn(12, 12))
    covariance = (table * torch.logspace(-2.5, 2.5, 12)).T.cov()
    x = geoopt.ManifoldParameter(torch.eye(12), geoopt.SymmetricPositiveDefinite())

    def loss():
        precision = x if is_precision else x.inverse()
        return (covariance * precision).sum() - precision.logdet()

    result = minimize(loss, x)
    assert result.converged and result.evaluations < 400
    assert result.value == pytest.approx(12 + covariance.logdet().item(), abs=1e-7)


@pytest.mark.parametrize(
    "penalty",
    [
        m.GroupLasso(0.7),
        m.NuclearNorm(0.7),
        m.MCP(0.7),
        m.Huber(0.7),
        m.ElasticNet(0.7, 0.1),
        m.SparseGroupLasso(0.7, 0.3),
        m.Shifted(L1(0.7), 0.2),
    ],
    ids=lambda own: type(own).__name__,
)
def test_each_slice_may_take_its_own_step(penalty):
    u, steps = torch.randn(4, 3, 2), torch.tensor([0.1, 0.5, 1, 4])
    apart = torch.stack([penalty.prox(*own) for own in zip(u, steps.tolist())])
    assert_near(penalty.prox(u, steps[:, None, None]), apart, 1e-12)


def test_a_users_penalty_gets_one_step():
    class Own(L1):
        is_constraint, is_convex = False, True
        separates = L1.separates

        def prox(self, u, step):
            return super().prox(u, float(step))

    x, loss, best = lasso()
    assert minimize(loss, x, m.Shifted(Own(0.05), 0.0)).converged
    assert_near(x, best(0.05), 1e-6)


def test_a_count_comes_near_a_greedy_search():
    ratios = []
    for _ in range(5):
        design = (torch.randn(60, 100) + torch.randn(60, 1)) * torch.randn(100).exp()
        response = design @ (torch.randn(100) / design.std(0) * torch.rand(100) ** 6)
        x = torch.zeros(100, requires_grad=True)
        result = minimize(
            partial(lambda x, a, b: (a @ x - b).square().sum(), x, design, response),
            x,
            Sparsity(keep=8),
        )
        scaled = (design / design.norm(dim=0)).cpu().numpy()
        greedy = OrthogonalMatchingPursuit(n_nonzero_coefs=8, fit_intercept=False)
        residual = greedy.fit(scaled, response.cpu()).predict(scaled) - response.cpu().numpy()
        assert result.converged and x.count_nonzero() == 8
        ratios.append(result.value / (residual**2).sum())
    assert np.median(ratios) < 1.25


def test_a_count_holds_when_the_budget_ends_before_its_ramp():
    x, loss, _ = lasso()
    x.data.normal_()
    result = minimize(loss, x, Sparsity(keep=5), max_evaluations=150)
    assert result.status == "budget" and x.count_nonzero() == 5


def test_clusters_of_unequal_scale_with_overlapping_features():
    labels, found = torch.arange(90) % 5, 0
    centres = torch.rand(5, 30) * (torch.rand(5, 30) < 0.5) * torch.logspace(0, 0.6, 5)[:, None]
    points = centres[labels] * (0.5 + torch.rand(90, 1)) + 0.03 * torch.rand(90, 30)
    for _ in range(8):
        x = point(STIEFEL, 90, 5)
        assert minimize(lambda x=x: -(points.T @ x).square().sum(), x, NonNegative()).converged
        found += torch.equal(x.argmax(1)[:, None] == x.argmax(1), labels[:, None] == labels)
    assert found >= 7


def test_a_path_of_weights():
    (x, loss, best), result, warm, cold = lasso(), None, 0, 0
    for weight in 0.5 * 0.8 ** np.arange(8):
        result, before = minimize(loss, x, L1(weight), start=result), x.detach().clone()
        assert result.converged
        assert_near(x, best(weight), 1e-6)
        x.data.zero_()
        warm, cold = warm + result.evaluations, cold + minimize(loss, x, L1(weight)).evaluations
        x.data.copy_(before)
    assert warm < cold


@pytest.mark.parametrize("name", ["sparse CCA", "linear program", "assignment", "dictionary"])
def test_a_run_that_is_cut_goes_on(name):
    instance = PROBLEMS[name].drawn(0)
    whole = instance.solved()[1]
    result = None
    for _ in range(6):
        instance.start, result = instance.solved(
            start=result, max_evaluations=max(whole.evaluations // 3, 150)
        )
        if (result := pickle.loads(pickle.dumps(result))).status != "budget":
            break
    assert result.converged and result.value == pytest.approx(whole.value, rel=1e-6)
    again = instance.solved(start=result)[1]
    assert again.converged and again.evaluations <= 30


def test_the_parameters_count_if_they_were_changed():
    x = torch.tensor([3.0], requires_grad=True)
    result = minimize(lambda: (x.square() - 1).square().sum(), x, max_evaluations=12)
    x.data.fill_(-3)
    assert result.status == "budget"
    assert minimize(lambda: (x.square() - 1).square().sum(), x, start=result).converged
    assert x.item() == pytest.approx(-1)


def test_a_bound_may_be_relaxed_after_an_infeasible_run():
    x = torch.zeros(4, requires_grad=True)

    def solve(most, start=None):
        terms = [(Box(upper=most), x.sum)]
        return minimize(lambda: (x - 2).square().sum(), x, Box(1, 3), terms=terms, start=start)

    first = solve(2.0)
    assert first.status == "infeasible" and solve(6.0, first).converged
    assert_near(x, torch.full((4,), 1.5), 1e-7)


def test_a_start_of_another_problem_changes_nothing():
    x, other = torch.ones(3, requires_grad=True), torch.ones(4, requires_grad=True)
    result = minimize(lambda: other.square().sum(), other, L1())
    for start, error in ((result, "shapes"), ("result", "must be a Result")):
        with pytest.raises((TypeError, ValueError), match=error):
            minimize(lambda: x.square().sum(), x, L1(), start=start)
    with pytest.raises(ValueError, match="multipliers"):
        minimize(lambda: other.square().sum(), other, [L1(), Simplex()], start=result)
    assert (x == 1).all()


def test_results_of_release_0_5_load_and_go_on():
    """Each is of |x - (3, -2, 0.1)|^2 / 2 + |x|_1, with the x that its run left."""
    saved = pickle.loads((Path(__file__).parent / "fixtures" / "results_5.pickle").read_bytes())
    assert {"converged", "budget", "stopped", "noisy", "infeasible"} <= set(saved)
    for status, (start, x) in saved.items():
        assert isinstance(start, Result) and start.status == status and "value" in repr(start)
        x, target = x.to(torch.get_default_device()).requires_grad_(), torch.tensor([3, -2, 0.1])
        if len(start.multipliers) == 1:
            assert minimize(lambda: (x - target).square().sum() / 2, x, L1(), start=start).converged  # noqa: B023
            assert_near(x, torch.tensor([2.0, -1, 0]), 1e-7)


def test_a_weight_that_a_callback_changes_counts():
    (x, loss, best), penalty = lasso(), L1(0.5)
    assert minimize(loss, x, penalty, callback=lambda _: setattr(penalty, "weight", 0.05)).converged
    assert_near(x, best(0.05), 1e-6)


def laplacian(n):
    return n * n * (2 * torch.eye(n) - torch.ones(n - 1).diag(1) - torch.ones(n - 1).diag(-1))


def test_a_preconditioned_eigenproblem():
    matrix, x = laplacian(700), point(STIEFEL, 700, 3)
    inverse = matrix.inverse()
    result = minimize(lambda: (x * (matrix @ x)).sum(), x, preconditioner=inverse.matmul)
    assert result.converged and result.evaluations < 150
    assert result.value == pytest.approx(torch.linalg.eigvalsh(matrix)[:3].sum().item(), rel=1e-9)


def test_a_preconditioner_for_one_group_beside_a_bound():
    matrix, x, y = laplacian(150), torch.zeros(150, requires_grad=True), torch.zeros(3)
    calls, inverse = [], matrix.inverse()
    groups = [
        {
            "params": x,
            "penalty": Box(upper=0.1),
            "preconditioner": lambda u: calls.append(u) or inverse @ u,
        },
        {"params": y.requires_grad_()},
    ]
    result = minimize(lambda: x @ matrix @ x / 2 - x.sum() + (y - 1).square().sum(), groups)
    slack = 1 - matrix @ x
    assert result.converged and len(calls) > 5 and x.max() == 0.1
    assert slack.min() > -1e-5 and slack[x < 0.1].max() < 1e-5
    assert_near(y, torch.ones(3), 1e-7)


@pytest.mark.parametrize(
    ("preconditioner", "message"),
    [(2.0, "must be a function"), (torch.sum, "shape"), (torch.neg, "positive definite")],
)
def test_a_bad_preconditioner_changes_nothing(preconditioner, message):
    x = torch.ones(3, requires_grad=True)
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(lambda: x.square().sum(), x, preconditioner=preconditioner)
    assert (x == 1).all()


@pytest.mark.parametrize("budget", [4, 9, 20, 45])
def test_no_budget_is_overdrawn(budget):
    calls, (x, loss, _) = [], lasso(10, 15)
    result = minimize(lambda: calls.append(0) or loss(), x, L1(0.1), max_evaluations=budget)
    assert len(calls) == result.evaluations <= budget and result.status == "budget"


def test_the_work_is_linear_in_the_number_of_parameters():
    class Counted(m.GroupLasso):
        is_constraint, is_convex, calls = False, True, 0

        def prox(self, u, step):
            Counted.calls += 1
            return super().prox(u, step)

    def calls(count):
        params, before = [torch.randn(3, requires_grad=True) for _ in range(count)], Counted.calls
        minimize(lambda: torch.cat(params).square().sum(), params, Counted(), max_seconds=0)
        return Counted.calls - before

    assert calls(200) <= 10 * calls(20) <= 10 * 20 * 6


@pytest.mark.parametrize("instructions", ["baseline", "avx2", "avx512"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("shape", [(1, 1), (37, 5), (2, 3, 20, 20), (70, 33)])
def test_the_kernels_agree_in_the_solver(monkeypatch, instructions, dtype, shape):
    """The compiled routines against torch's operators, and both against the secant equation."""
    x = geoopt.ManifoldParameter(STIEFEL.random(*shape).to(dtype), STIEFEL)
    places, u = torch.randn(141, x.numel(), dtype=dtype), 0.1 * torch.randn(x.numel(), dtype=dtype)
    points = [SimpleNamespace(x=own, gradient=own * (1 + 10 * u.abs())) for own in places]
    diagonal, zeros = 1 + u.square(), torch.zeros_like(x)
    splits = [
        Split("", own, own.is_constraint, zeros, param=x) for own in (L1(0.2), Box(-0.1, math.inf))
    ]

    def results():
        problem, found = Lagrangian(space := Space([x]), x.sum, splits, 1), []
        problem.set(torch.cat([u, -u]), torch.cat([diagonal, 3 * diagonal]))
        at = problem.at(space.read())
        found += [at.y, at.pull, at.gradient, at.value, at.ascent]
        found.append(space.retract(at.x, space.tangent(at.x, u)))
        for own in (diagonal, None):
            guess = SimpleNamespace(
                diagonal=own, has_scale=False, solve=lambda v: v * diagonal.to(v)
            )
            memory = memory_for(u)
            for start, end in itertools.pairwise(points):
                memory.learn(start, end, guess)
            secant = memory.direction(start.gradient - end.gradient, guess, diagonal)[0]
            assert_near(secant, end.x - start.x, 1e-4)
            found += memory.direction(u, guess, diagonal)
        return found

    compiled.configure(instructions)
    try:
        ours = results()
    finally:
        compiled.configure()
    monkeypatch.setattr(compiled, "native", None)
    theirs, close = results(), 1e-12 if dtype is torch.float64 else 1e-4
    torch.testing.assert_close(ours[:6], theirs[:6], atol=close, rtol=close)
    torch.testing.assert_close(ours[6:], theirs[6:], atol=1e-4, rtol=1e-4)  # pairs are in float32


def test_an_image_in_float32_whose_plateaus_differ_in_size():
    image = (0.2 * torch.rand(30, 30).round() + (torch.arange(30) > 15)).float()
    ends = []
    for own in (image, image.double()):
        x = own.clone().requires_grad_()
        loss = partial(lambda x, own: (x - own).square().sum() / 2, x, own)
        assert minimize(loss, x, L1(0.2), m.FiniteDifference((0, 1))).converged
        ends.append(x.double())
    assert_near(*ends, 2e-3)


@pytest.mark.parametrize(("seed", "weight", "level"), [(5, 0.2, 1), (6, 1, 0)])
def test_a_noisy_image_in_float32_is_certified(seed, weight, level):
    """In the first, rounding stops x just short of `tol`. In the second, x is slow to settle."""
    torch.manual_seed(seed)
    axis = torch.linspace(-1, 1, 64, dtype=torch.float32)
    disc, bar = axis[:, None] ** 2 + axis**2 < 0.4, (axis[:, None].abs() < 0.2) & (axis > 0.1)
    image = disc + 2 * bar + 0.2 * torch.randn(64, 64, dtype=torch.float32) + level
    x, operator = torch.zeros_like(image, requires_grad=True), m.FiniteDifference((0, 1))
    result = minimize(lambda: (x - image).square().sum() / 2, x, L1(weight), operator)
    assert result.converged
    # Any multipliers within the weight give a lower bound, by duality.
    (force,) = torch.autograd.grad(operator(x), x, result.multipliers[0].clamp(-weight, weight))
    bound = (force.double() * (image - force / 2)).sum().item()
    assert result.value == pytest.approx(bound, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_dictionary_in_float32_whose_threshold_is_far_under_its_rows(seed):
    """Taken as a row less its prox, each pull would have few digits."""
    instance = PROBLEMS["dictionary"].drawn(seed)
    ((penalty, codes),) = instance.terms
    terms = [(penalty, codes(torch.eye(30)).float().matmul)]
    x, result = replace(instance, start=instance.start.float(), terms=terms).solved()
    assert result.converged and result.evaluations < 1000
    assert instance.error(x.double()) < 1e-4


def shrunk_groups(u, weight):
    return u * (1 - weight / u.norm(dim=1, keepdim=True)).clamp_min(0)


def shrunk_spectrum(u, weight):
    left, values, right = torch.linalg.svd(u, full_matrices=False)
    return left * (values - weight).clamp_min(0) @ right


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("penalty", "shrunk"),
    [(m.GroupLasso(1.0, dim=1), shrunk_groups), (m.NuclearNorm(1.0), shrunk_spectrum)],
)
def test_a_prox_that_mixes_its_rows_is_certified_in_float32(penalty, shrunk, seed):
    torch.manual_seed(seed)
    table, seen = torch.randn(60, 3) @ torch.randn(3, 50), torch.rand(60, 50) < 0.5
    x = torch.zeros(60, 50, dtype=torch.float32, requires_grad=True)
    result = minimize(lambda: ((x - table.float()) * seen).square().sum() / 2, x, penalty)
    assert result.converged
    x = x.detach().double()  # the minimum is a fixed point of the proximal gradient method
    assert_near(shrunk(x - (x - table) * seen, 1.0), x, 1e-3)


def test_robust_pca_in_float32_finds_the_planted_matrix():
    planted = (torch.randn(50, 2) @ torch.randn(2, 50)).float()
    table = planted + (5 * torch.randn(50, 50) * (torch.rand(50, 50) < 0.05)).float()
    x = torch.zeros_like(table, requires_grad=True)
    assert minimize(None, x, m.NuclearNorm(), terms=[(L1(50**-0.5), lambda: table - x)]).converged
    assert_near(x, planted, 1e-3)


@pytest.mark.parametrize("zeros", range(1, 9))
def test_a_count_keeps_the_largest_of_entries_that_do_not_interact(zeros):
    """Their units are measured with some noise, so close ones may change places."""
    target, x = torch.arange(1.0, 11), torch.zeros(10, requires_grad=True)
    assert minimize(lambda: (x - target).square().sum(), x, Sparsity(zeros / 10)).converged
    assert (x == 0).sum() == zeros and target[x != 0].min() > 0.75 * target[x == 0].max()


def test_a_converged_start_under_another_count():
    target, x, result = torch.arange(1.0, 11), torch.zeros(10, requires_grad=True), None
    for zeros in (2, 6, 6, 3):
        count = Sparsity(zeros / 10)
        result = minimize(lambda: (x - target).square().sum(), x, count, start=result)
        assert result.converged
        assert_near(x, target * (target > zeros), 1e-6)


def test_a_run_with_no_time_meets_the_constraints_on_its_parameters():
    x = torch.randn(5, requires_grad=True)
    result = minimize(lambda: x.square().sum(), x, [Simplex(), L1()], max_seconds=0)
    assert result.status == "budget" and x.min() >= 0 and x.sum().item() == pytest.approx(1)
    assert result.value == pytest.approx(x.square().sum().item() + 1)


def test_frozen_and_empty_parts_beside_two_precisions():
    x, y, frozen = torch.randn(30).float().requires_grad_(), torch.randn(4), torch.ones(3)
    terms = [(m.GroupLasso(), lambda: x[:0].view(0, 3)), (Box(0, 0), lambda: x[0] - y[0])]
    result = minimize(
        lambda: (x - 1).square().sum() + (y - frozen.sum()).square().sum(),
        [x, y.requires_grad_(), frozen],
        L1(0.5),
        terms=terms,
    )
    assert result.converged and [own.dtype for own in result.multipliers[:2]] == [x.dtype, y.dtype]
    assert_near(torch.stack([x[0], x[1], y[1]]), torch.tensor([1.75, 0.75, 2.75]), 1e-3)
