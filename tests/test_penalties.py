"""One suite over all penalties, one over all operators, and comparisons with other solvers."""

import cvxpy
import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import SPHERE, STIEFEL, assert_near, minibatches, pca_loss, point, samples, train, twin
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import marsadmm_torch as m
from marsadmm_torch import L1, MARSADMM, FiniteDifference
from marsadmm_torch._operators import bind

PENALTIES = {
    "l1": lambda w: L1(w),
    "l1 per entry": lambda w: L1(w * torch.tensor([0.0, 1.0, 3.0], dtype=torch.float32)),
    "rows": lambda w: m.GroupLasso(w),
    "columns": lambda w: m.GroupLasso(w, dim=-2),
    "groups": lambda w: m.GroupLasso(w, groups=[[3, 0], [1]]),
    "sparse group": lambda w: m.SparseGroupLasso(w, w / 2),
    "elastic net": lambda w: m.ElasticNet(w, 2 * w),
    "l2": lambda w: m.L2Norm(w),
    "linf": lambda w: m.LInfNorm(w),
    "max": lambda w: m.Max(w),
    "nuclear": lambda w: m.NuclearNorm(w),
    "huber": lambda w: m.Huber(w, 0.5),
    "shifted": lambda w: m.Shifted(m.GroupLasso(w), torch.tensor([1.0, -2.0, 0.5])),
    "box": lambda w: m.Box(-0.5, torch.tensor([0.0, 1.0, 3.0])),
    "non-negative": lambda w: m.NonNegative(),
}
SHAPES = st.sampled_from([(5, 3), (5, 2, 3), (6, 1, 4, 3)])
SIZES = st.sampled_from([1e-3, 0.3, 1.0, 50.0])


@pytest.mark.parametrize("name", PENALTIES)
@given(shape=SHAPES, weight=SIZES, step=SIZES, size=SIZES)
def test_prox_is_optimal_and_firmly_non_expansive(double, name, shape, weight, step, size):
    g, (u, other) = PENALTIES[name](weight), size * torch.randn(2, *shape)
    given_u = u.clone()
    y, other_y = g.prox(u, step), g.prox(other, step)
    assert y.shape == shape and y.dtype == u.dtype and torch.equal(u, given_u)
    assert (y - other_y).square().sum() <= ((y - other_y) * (u - other)).sum() + 1e-9
    # (u - y) / step is a subgradient at y.
    near = [y + radius * torch.randn(shape) for radius in (1e-4, 1e-2, 1) for _ in range(5)]
    for z in [other_y, u, 0.99 * y, 1.01 * y, *near, *(g.prox(z, 1e-9) for z in near)]:
        assert g(z) >= g(y) + ((u - y) * (z - y)).sum() / step - 1e-7
    assert g(y).isfinite()


@pytest.mark.parametrize("name", [n for n in PENALTIES if n not in ("box", "non-negative")])
def test_zero_weight_and_zero_input(device, name):
    u = torch.randn(5, 3)
    u[1] = 0
    assert PENALTIES[name](0.0)(u) == 0
    assert_near(PENALTIES[name](0.0).prox(u, 1.0), u, 1e-5)
    assert PENALTIES[name](1.0).prox(torch.zeros(5, 3), 1.0).isfinite().all()


@pytest.mark.parametrize("name", [n for n in PENALTIES if n not in ("box", "non-negative")])
@pytest.mark.parametrize("weight", [-1.0, float("nan"), float("inf")])
def test_a_bad_weight_is_refused(name, weight):
    with pytest.raises(ValueError, match="weight must be finite and non-negative"):
        PENALTIES[name](weight)


@given(weight=SIZES, gamma=st.sampled_from([1.5, 3.0]), step=st.sampled_from([0.1, 1.5, 3.0, 7.0]))
def test_mcp_finds_the_least_point_of_a_grid(double, weight, gamma, step):
    g, u = m.MCP(weight, gamma), weight * torch.linspace(-8.03, 8, 41)

    def cost(z):
        clipped = z.abs().clamp_max(gamma * weight)
        return weight * clipped - clipped.square() / (2 * gamma) + (z - u).square() / (2 * step)

    y, grid = g.prox(u, step), weight * torch.linspace(-9, 9, 3601)[:, None]
    assert (cost(y) <= cost(grid).amin(0) + 1e-12 * weight**2).all()
    assert_near(g(u), cost(u).sum(), 1e-9 * weight**2)


@pytest.mark.parametrize("dim", [0, -1])
def test_simplex_is_the_projection(double, dim):
    u, z = 2 * torch.randn(5, 4), cvxpy.Variable((5, 4), nonneg=True)
    distance = cvxpy.Minimize(cvxpy.sum_squares(z - u.cpu().numpy()))
    cvxpy.Problem(distance, [cvxpy.sum(z, dim % 2) == 1]).solve(solver="CLARABEL")
    assert_near(m.Simplex(dim).prox(u, 1.0), torch.tensor(z.value), 1e-6)
    assert_near(m.Simplex(dim).prox(u + 1e12, 1.0).sum(dim).mean(), torch.tensor(1.0), 1e-14)


@pytest.mark.parametrize(
    "name", ["l1", "l1 per entry", "rows", "groups", "sparse group", "l2", "linf", "huber"]
)
def test_complex_entries_count_by_their_modulus(double, name):
    g, u = PENALTIES[name](0.7), torch.randn(5, 3, dtype=torch.cdouble)
    assert_near(g(u), g(u.abs()), 1e-12)
    assert_near(g.prox(u, 0.8), u.sgn() * g.prox(u.abs(), 0.8), 1e-12)


def sparse_matrix():
    return torch.randn(9, 12) * (torch.rand(9, 12) < 0.4)


OPERATORS = {
    "dense": lambda: torch.randn(20, 12, dtype=torch.float32),
    "numpy": lambda: torch.randn(5, 12).cpu().numpy(),
    "coo": lambda: sparse_matrix().to_sparse(),
    "csr": lambda: sparse_matrix().to_sparse_csr(),
    "scipy": lambda: scipy.sparse.csr_array(sparse_matrix().cpu().numpy()),
    "difference": lambda: FiniteDifference(),
    "difference, two axes": lambda: FiniteDifference((0, -1)),
    "difference, image": lambda: FiniteDifference(0, shape=(3, -1)),
    "callable": lambda: lambda x: x.cumsum(0)[::2],
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("name", OPERATORS)
@given(shape=st.sampled_from([(12,), (12, 3), (6, 12, 2)]))
def test_adjoint_and_norm(double, name, shape):
    operator, x = OPERATORS[name](), torch.randn(shape)
    stream = torch.get_rng_state()
    bound = bind(operator, x)
    assert torch.equal(stream, torch.get_rng_state())
    w = torch.randn_like(bound.apply(x))
    assert_near((bound.apply(x) * w).sum(), (x * bound.pull_back(x, w)).sum(), 1e-10)
    matrix = torch.stack([bound.apply(e.view(shape)).flatten() for e in torch.eye(x.numel())])
    assert bound.norm == pytest.approx(float(torch.linalg.matrix_norm(matrix, 2)), rel=0.02)


def test_operators_compute_what_they_say(device):
    x, matrix = torch.randn(2, 12, 3), sparse_matrix()
    assert_near(bind(matrix.to_sparse(), x).apply(x), matrix @ x, 1e-5)
    down, across = FiniteDifference(1, shape=(3, 4))(x).view(2, 2, 3, 4, 3)
    images = x.view(2, 3, 4, 3)
    assert torch.equal(down[:, :-1], images.diff(dim=1)) and not down[:, -1].any()
    assert torch.equal(across[:, :, :-1], images.diff(dim=2)) and not across[:, :, -1].any()


@pytest.mark.parametrize("loop", ["closure", "plain"])
def test_scaling_the_operator_against_the_weight_changes_nothing(double, loop):
    A, start = torch.randn(7, 12), point(STIEFEL, 12, 3)
    batches, results = minibatches(samples(100, 12), 8, 100), []
    for scale in (1, 1000):
        x = twin(start)
        optimizer = MARSADMM([x], penalty=[L1(0.1), L1(0.1 / scale)], operator=[None, scale * A])
        train(optimizer, lambda batch, x=x: pca_loss(x, batch), batches, loop)
        results.append(x)
    assert_near(*results, 1e-7)


def regression(scale=1.0):
    design = samples(120, 24)
    truth = scale * torch.tensor([0, 2, 0, 0, -1, 0.0]).repeat_interleave(4)
    return design, design @ truth + 0.3 * scale * torch.randn(120)


def fit(design, response, loop, **options):
    w = torch.nn.Parameter(torch.zeros(design.shape[1]))
    optimizer = MARSADMM([w], **options)
    train(optimizer, lambda _: (design @ w - response).square().mean() / 2, range(2000), loop)
    optimizer.finalize()
    return w.detach().cpu().numpy()


@pytest.mark.parametrize("loop", ["closure", "plain"])
@pytest.mark.parametrize(("scale", "alpha"), [(1, 0.1), (1, 1e-3), (1e3, 100), (1e-3, 1e-4)])
def test_lasso_matches_scikit_learn(double, loop, scale, alpha):
    design, response = regression(scale)
    ours = fit(design, response, loop, penalty=L1(alpha))
    A, b = design.cpu().numpy(), response.cpu().numpy()
    theirs = Lasso(alpha, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A, b).coef_
    values = [np.mean((A @ w - b) ** 2) / 2 + alpha * np.abs(w).sum() for w in (ours, theirs)]
    assert values[0] == pytest.approx(values[1], rel=1e-4)
    assert ((ours == 0) == (theirs == 0)).all()


GROUPS = [list(range(start, start + 4)) for start in range(0, 24, 4)]
AGAINST_CVXPY = {
    "fused": (
        {"penalty": [L1(0.05), L1(0.2)], "operator": [None, FiniteDifference()]},
        lambda w: 0.05 * cvxpy.norm1(w) + 0.2 * cvxpy.tv(w),
    ),
    "group": (
        {"penalty": m.GroupLasso(0.3, groups=GROUPS)},
        lambda w: 0.3 * sum(cvxpy.norm2(w[group]) for group in GROUPS),
    ),
    "linf": ({"penalty": m.LInfNorm(2.0)}, lambda w: 2 * cvxpy.norm_inf(w)),
    "huber": ({"penalty": m.Huber(2.0, 0.5)}, lambda w: cvxpy.sum(cvxpy.huber(w, 0.5))),
}


@pytest.mark.parametrize("loop", ["closure", "plain"])
@pytest.mark.parametrize("name", AGAINST_CVXPY)
def test_matches_cvxpy(double, name, loop):
    options, penalty = AGAINST_CVXPY[name]
    design, response = regression()
    w = cvxpy.Variable(24)
    residual = design.cpu().numpy() @ w - response.cpu().numpy()
    objective = cvxpy.sum_squares(residual) / 240 + penalty(w)
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve(solver="CLARABEL")
    w.value = fit(design, response, loop, **options)
    assert objective.value == pytest.approx(best, rel=1e-4)


def test_no_smooth_part_gives_the_median(double):
    values, x = 5 + torch.randn(21), torch.nn.Parameter(torch.zeros(1))
    optimizer = MARSADMM([x], penalty=m.Shifted(L1(), values), operator=torch.ones(21, 1))
    x.grad = torch.zeros_like(x)
    for _ in range(2000):
        optimizer.step()
    assert_near(x[0], values.median(), 1e-4)


def test_a_users_prox_may_overwrite_its_argument(double):
    class InPlace:
        def prox(self, u, step):
            return u.sub_(u.clamp(-0.2 * step, 0.2 * step))

    xs, batches = [point(SPHERE, 12)], minibatches(samples(100, 12), 8, 50)
    xs.append(twin(xs[0]))
    for x, penalty in zip(xs, (L1(0.2), InPlace())):
        train(MARSADMM([x], penalty=penalty), lambda batch, x=x: pca_loss(x, batch), batches)
    assert_near(*xs, 1e-10)


@pytest.mark.parametrize("how", ["attribute", "penalty_weight", "penalty", "list item"])
def test_the_weight_can_change_mid_run(double, how):
    x, target = torch.nn.Parameter(torch.zeros(20)), torch.randn(20)
    optimizer = MARSADMM([x], penalty=[L1(0.1)] if how == "list item" else L1(0.1))
    group = optimizer.param_groups[0]
    train(optimizer, lambda _: (x - target).square().sum() / 2, range(200))
    if how == "attribute":
        group["penalty"].weight = 0.8
    elif how == "list item":
        group["penalty"][0] = L1(0.8)
    else:
        group[how] = 8 if how == "penalty_weight" else L1(0.8)
    train(optimizer, lambda _: (x - target).square().sum() / 2, range(600))
    assert_near(x, torch.nn.functional.softshrink(target, 0.8), 1e-4)


def test_a_penalty_can_be_added_reshaped_and_removed(device):
    x = point(SPHERE, 6)
    optimizer = MARSADMM([x])
    for penalty, operator, shape in [(L1(0.1), None, 6), (L1(0.1), torch.randn(4, 6), 4)]:
        train(optimizer, lambda _: x.sum(), range(3))
        optimizer.param_groups[0].update(penalty=penalty, operator=operator)
        train(optimizer, lambda _: x.sum(), range(3))
        assert optimizer.dual(x).shape == (shape,) and optimizer.dual(x).any()
    optimizer.param_groups[0].update(penalty=None, operator=None)
    train(optimizer, lambda _: x.sum(), range(1))
    assert "dual" not in optimizer.state[x]
