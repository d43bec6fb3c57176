"""The untuned optimizer on any map, constraint and manifold."""

import copy
import io
import math
from functools import partial

import geoopt
import pytest
import torch
from helpers import SPHERE, STIEFEL, assert_near, point, train

from benchmarks.experiments import noisy
from benchmarks.problems.field import PROBLEMS
from marsadmm_torch import L1, MARSADMM, Box, GroupLasso, NonNegative, Simplex, minimize

RULES = {
    "defaults": MARSADMM,
    "adamw": partial(MARSADMM.adamw, lr=0.02, weight_decay=0),
    "lr": partial(MARSADMM, lr=0.05),
    "momentum": partial(MARSADMM, lr=0.01, momentum=0.9),
    "paper": partial(MARSADMM.paper, c_eta=0.2, c_rho=0.3),
}


def fit(optimizer, loss, steps):
    train(
        optimizer,
        lambda _: loss(),
        range(steps),
        "closure" if optimizer.defaults["paper"] else "plain",
    )


def maps():
    matrix, offset = torch.randn(6, 8) / 3, torch.randn(6, 1) / 3
    waves = torch.fft.fft(torch.eye(8), norm="ortho")
    return {
        "affine": lambda x: matrix @ x - offset,
        "nonlinear": lambda x: x @ x.T / 2,
        "complex matrix": waves,
        "complex function": partial(torch.fft.rfft, dim=0, norm="ortho"),
    }


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["affine", "nonlinear", "complex matrix", "complex function"])
@pytest.mark.filterwarnings("ignore:finalize could not")
def test_any_map_under_any_rule(double, name, rule):
    operator, target = maps()[name], torch.randn(8, 2) / 2
    x, best = (torch.nn.Parameter(target + 0.1) for _ in range(2))
    result = minimize(lambda: (best - target).square().sum() / 2, best, L1(0.1), operator)
    optimizer = RULES[rule]([x], penalty=L1(0.1), operator=operator)
    fit(optimizer, lambda: (x - target).square().sum() / 2, 500)
    optimizer.finalize()
    assert result.converged and (best - target).norm() > 0.1
    assert (x - best).norm() < (0.4 if rule == "paper" else 0.05) * (best - target).norm()
    assert optimizer.dual(x).dtype == optimizer.auxiliary(x).dtype == result.multipliers[0].dtype


def test_a_nonlinear_maps_norm_follows_x_and_is_saved(double, fused):
    def build(start):
        x = torch.nn.Parameter(start)
        options = {"penalty": Box(9, 9), "operator": lambda x: x.square().sum(1), "fused": fused}
        return x, MARSADMM([x], **options), lambda: (x * target).sum()

    target = torch.randn(5, 3)
    x, optimizer, loss = build(0.01 * torch.randn(5, 3))
    fit(optimizer, loss, 203)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    other, resumed, other_loss = build(x.detach().clone())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    fit(optimizer, loss, 800), fit(resumed, other_loss, 800)
    assert torch.equal(x, other) and max(optimizer.kkt()) < 0.01
    assert optimizer.state[x]["operator_norm"] == pytest.approx(6, rel=0.01)
    optimizer.finalize()
    assert_near(x, -3 * target / target.norm(dim=1, keepdim=True), 1e-3)


def test_a_prox_that_fails_changes_nothing(fused):
    class Failing:
        result = None

        def prox(self, u, step):
            return u if self.result is None else u + self.result()

    x, penalty = point(SPHERE, 5), Failing()
    optimizer = MARSADMM([x], penalty=penalty, fused=fused)
    fit(optimizer, x.sum, 3)
    before = copy.deepcopy((x, optimizer.state[x]))
    for penalty.result, error in (
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: math.nan, FloatingPointError),
    ):
        with pytest.raises(error):
            optimizer.step()
        torch.testing.assert_close((x, optimizer.state[x]), before, atol=0, rtol=0)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("manifold", [STIEFEL, geoopt.Stiefel(), SPHERE])
def test_complex_procrustes(double, manifold, rule):
    target, start = torch.randn(2, 6, 3, dtype=torch.cdouble)
    x = geoopt.ManifoldParameter(start, manifold)
    optimizer = RULES[rule]([x], stabilize=50) if rule == "momentum" else RULES[rule]([x])
    optimizer.stabilize()
    fit(optimizer, lambda: -(x.conj() * target).real.sum(), 700)
    optimizer.finalize()
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    best = target / target.norm(dim=1, keepdim=True) if manifold is SPHERE else left @ right
    assert_near(x, best, 0.02 if rule == "adamw" else 1e-3)


def _random_spd(scale):
    basis = STIEFEL.random(5, 5).detach()
    return scale * (basis * torch.logspace(-1.5, 1.5, 5)) @ basis.T


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_likelihood_on_spd(double, scale):
    covariance = _random_spd(scale)
    x = geoopt.ManifoldParameter(torch.eye(5), geoopt.SymmetricPositiveDefinite())
    optimizer = MARSADMM([x])
    fit(optimizer, lambda: (covariance * x).sum() - x.logdet(), 800)
    optimizer.finalize()
    assert_near(x @ covariance, torch.eye(5), 0.01)


CURVED = {
    "ball": geoopt.PoincareBall,
    "exact ball": geoopt.PoincareBallExact,
    "small ball": partial(geoopt.PoincareBall, 25.0),
    "large ball": partial(geoopt.PoincareBall, 1e-4),
    "projected sphere": geoopt.SphereProjection,
    "hyperboloid": geoopt.Lorentz,
    "scaled": lambda: geoopt.Scaled(geoopt.PoincareBall(), 100.0),
}


@pytest.mark.parametrize("distance", [1e-4, 2.0, 8.0])
@pytest.mark.parametrize("name", CURVED)
def test_the_midpoint_of_two_far_points(double, name, distance):
    manifold = CURVED[name]()
    unit = {"small ball": 0.2, "large ball": 100, "scaled": 100, "projected sphere": 0.3}.get(
        name, 1
    )
    start, way = manifold.origin(4, 3).detach(), torch.randn(4, 3)
    way = manifold.proju(start, way)
    way = way * (unit * distance / manifold.inner(start, way, way, keepdim=True).sqrt())
    ends = torch.stack([manifold.expmap(start, way * share) for share in (0.9, 1.1)])
    x, best = geoopt.ManifoldParameter(start.clone(), manifold), manifold.expmap(start, way)
    optimizer = MARSADMM([x])
    fit(optimizer, lambda: manifold.dist(x, ends).square().sum(), 600)
    optimizer.finalize()
    assert manifold.dist(x, best).max() < 0.01 * unit * max(distance, 0.1)


def test_a_learnt_curvature_stays_near_the_planted_one(double):
    planted, ball = geoopt.PoincareBall(2.0), geoopt.PoincareBall(0.5, learnable=True)
    truth = planted.expmap0(0.5 * torch.randn(20, 2))
    i, j = torch.triu_indices(20, 20, 1)
    distances = planted.dist(truth[i], truth[j])
    x = geoopt.ManifoldParameter(truth + 0.01 * torch.randn(20, 2), ball)
    optimizer = MARSADMM([x, ball.isp_c])
    fit(optimizer, lambda: (ball.dist(x[i], x[j]) - distances).square().mean(), 1000)
    optimizer.finalize()
    assert ball.c.item() == pytest.approx(2, rel=0.05) and ball.check_point_on_manifold(x)


def test_birkhoff_near_and_at_a_vertex(double):
    manifold = geoopt.BirkhoffPolytope()
    target = 0.97 * torch.eye(4)[[2, 0, 3, 1]] + 0.03 / 4
    x = geoopt.ManifoldParameter(torch.full((4, 4), 0.25), manifold)
    optimizer = MARSADMM([x])
    fit(optimizer, lambda: -(target * x.log()).sum(), 400)
    optimizer.finalize()
    assert_near(x, target, 2e-3)
    x.data.copy_(torch.eye(4))
    with pytest.raises(ValueError, match=r"parameter 0.*boundary"):
        fit(optimizer, x.sum, 1)
    assert torch.equal(x, torch.eye(4))


@pytest.mark.parametrize(
    "name", ["graphical lasso", "least squares on simplices", "assignment", "semidefinite program"]
)
@pytest.mark.parametrize("far", [1, 5])
def test_constraints_are_enforced(name, far):
    instance = PROBLEMS[name].drawn(1)
    best = float(instance.value(instance.solved()[0]))
    instance.start *= far
    found = noisy.measured(
        instance, best, lambda: noisy.trained(instance, 2000, lambda: 0 * instance.start)
    )
    assert found["miss"] < 1e-9 and abs(found["excess"]) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_a_concave_cost_from_outside_its_constraints(double, seed):
    torch.manual_seed(seed)
    matrix, x = torch.randn(6, 3), torch.nn.Parameter(torch.zeros(3))
    middle = matrix @ torch.full((3,), 3.0)
    optimizer = MARSADMM([x], penalty=Box(middle - 1, middle + 1), operator=matrix)
    fit(optimizer, lambda: -(x - 3).square().sum(), 2000)
    optimizer.finalize()
    sides = (matrix @ x - middle).abs()
    assert sides.max() < 1 + 1e-9 and (sides > 1 - 1e-9).sum() >= 2


@pytest.mark.parametrize("rule", ["defaults", "adamw"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_plain_parameter_never_leaves_its_box(fused, rule, dtype):
    x, rates = torch.nn.Parameter(torch.ones(50, dtype=dtype)), torch.randn(50).to(dtype)
    optimizer = RULES[rule]([x], penalty=[L1(0.1), Box(0, torch.full((50,), 2.0))], fused=fused)
    for _ in range(500):
        fit(optimizer, lambda: (x**1.5 / 1.5 - rates * x).sum(), 1)  # NaN below 0
        assert x.min() >= 0 and x.max() <= 2
    optimizer.finalize()
    assert_near(x.double(), (rates.double() - 0.1).clamp(0, 2**0.5).square(), 0.05)
    assert not x[rates < 0].any() and (x[rates > 1.6] == 2).all()


def test_the_multiplier_of_a_box_that_is_held(double):
    x, target = torch.nn.Parameter(torch.rand(30)), torch.randn(30)
    optimizer = MARSADMM([x], penalty=NonNegative())
    fit(optimizer, lambda: (x - target).square().sum() / 2, 1500)
    assert_near(optimizer.dual(x), (-target).relu(), 1e-6)
    assert_near(optimizer.auxiliary(x), target.relu(), 1e-6)
    assert max(optimizer.kkt()) < 1e-6


def test_sums_converge_without_finalize(double):
    x, target = torch.nn.Parameter(torch.randn(6, 5)), torch.randn(6, 5)
    fit(MARSADMM([x], penalty=Simplex()), lambda: (x - target).square().sum(), 1500)
    assert_near(x, Simplex().prox(target, 0.0), 1e-5)


@pytest.mark.parametrize("rule", RULES)
def test_a_penalty_alone_moves_only_if_told_to(double, rule):
    instance = PROBLEMS["hyperplane"].drawn(0)
    (penalty, operator), ends = instance.terms[0], []
    for only in (True, False):
        x = instance.parameter()
        optimizer = RULES[rule]([x], penalty=L1(0.01), operator=operator, penalty_only=only)
        for _ in range(100 * (only or rule != "paper")):
            optimizer.step()
        ends.append(x.detach())
        assert x.grad is None
    assert penalty(operator(ends[0])) < penalty(operator(instance.start))
    assert torch.equal(ends[1], instance.start)


@pytest.mark.parametrize("rule", ["defaults", "adamw", "lr", "momentum"])
def test_geometric_decay_does_not_stall(double, rule):
    instance = PROBLEMS["hyperplane"].drawn(0)
    x, operator = instance.parameter(), instance.terms[0][1]
    optimizer = RULES[rule]([x], penalty=L1(0.01), operator=operator, penalty_only=True)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.98)
    for _ in range(1000):
        optimizer.step(), scheduler.step()
    assert instance.error(x.detach()) < 1e-7
    optimizer.finalize()
    assert instance.error(x.detach()) < 1e-7


@pytest.mark.parametrize(
    "schedule", [lambda k: 1 - k / 600, lambda k: 0.98**k, lambda k: 0.1 ** (k // 400)]
)
def test_decay_keeps_the_zeros(schedule):
    x, target = torch.nn.Parameter(torch.zeros(500)), torch.randn(500)
    optimizer = MARSADMM([x], penalty=L1(1.0))
    for step in range(600):
        x.grad, optimizer.param_groups[0]["lr"] = (
            x.detach() - target + torch.randn(500) / 2,
            schedule(step),
        )
        optimizer.step()
    optimizer.finalize()
    assert (x[target.abs() < 0.7] == 0).float().mean() > 0.97


@pytest.mark.parametrize("begin", [0, 10, 150])
@pytest.mark.parametrize("options", [{}, {"weight_decay": 1e-3}, {"penalty": GroupLasso(0.01)}])
def test_a_pause_costs_nothing(begin, options):
    def error(pause):
        torch.manual_seed(0)
        x, first, later = torch.nn.Parameter(torch.randn(10, 5)), *torch.randn(2, 10, 5)
        optimizer = MARSADMM([x], **options)
        for target in [first] * begin + [None] * pause + [later] * 400:
            x.grad = 0 * first if target is None else x.detach() - target + 0.3 * torch.randn(10, 5)
            optimizer.step()
        optimizer.finalize()
        return (x - later).norm()

    assert error(3000) < 2 * error(0)
