"""Coming from geoopt's RiemannianAdam and SparseRiemannianAdam."""

import copy
import warnings

import geoopt
import pytest
import routes
import torch
from geoopt.optim import RiemannianAdam, SparseRiemannianAdam
from helpers import CANONICAL, SPHERE, STIEFEL, assert_near, orthogonality_error, point, train
from torch import nn
from torch.nn import functional as F

from marsadmm_torch import MARSADMM

STARTS = {
    "plain": lambda: nn.Parameter(torch.randn(30, 6)),
    "sphere": lambda: point(SPHERE, 30, 6),
    "Stiefel": lambda: point(STIEFEL, 30, 6),
    "canonical Stiefel": lambda: point(CANONICAL, 30, 6),
    "square Stiefel": lambda: point(CANONICAL, 12, 12),
    "ball": lambda: point(geoopt.PoincareBall(), 30, 6),
    "Lorentz": lambda: geoopt.ManifoldParameter(geoopt.Lorentz().random_normal(30, 6)),
    "SPD": lambda: point(geoopt.SymmetricPositiveDefinite(), 3, 4, 4),
    "product": lambda: point(
        geoopt.ProductManifold((SPHERE, 4), (geoopt.PoincareBall(), 3)), 30, 7
    ),
}


def mean_step(optimizer, x, steps, sparse=False):
    """Its length, under noise with a drift."""
    torch.manual_seed(1)
    drift, total = 0.3 * torch.randn_like(x), 0.0
    for _ in range(steps):
        before, gradient = x.detach().clone(), drift + torch.randn_like(x)
        x.grad = gradient.to_sparse(1) if sparse else gradient
        optimizer.step()
        total += float((x.detach() - before).norm())
    return total / steps


@pytest.mark.parametrize(
    ("name", "sparse"),
    [*((name, False) for name in STARTS), *((name, True) for name in ("plain", "sphere", "ball"))],
)
def test_its_checkpoint_goes_on_with_steps_as_long(double, name, sparse):
    x = STARTS[name]()
    theirs = (SparseRiemannianAdam if sparse else RiemannianAdam)([x], 1e-3)
    mean_step(theirs, x, 60, sparse)
    ours = MARSADMM([y := copy.deepcopy(x)])
    ours.load_state_dict(theirs.state_dict())
    for steps in (1, 40):
        expected = mean_step(theirs, x, steps, sparse)
        assert mean_step(ours, y, steps, sparse) == pytest.approx(expected, rel=0.35)


@pytest.mark.parametrize("name", STARTS)
def test_lr_per_point_keeps_its_rate(double, name):
    x = STARTS[name]()
    ours = MARSADMM.adamw([y := copy.deepcopy(x)], 1e-3, weight_decay=0, lr_per_point=True)
    expected = mean_step(RiemannianAdam([x], 1e-3), x, 60)
    assert mean_step(ours, y, 60) == pytest.approx(expected, rel=0.35)
    if name == "plain":
        assert_near(y, x, 1e-10)


@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize("route", routes.OPTIONS)
def test_the_rate_keeps_its_meaning_through_a_distributed_checkpoint(tmp_path, route, steps):
    models = [nn.ParameterList([point(SPHERE, 5, 50)]) for _ in range(2)]
    theirs, x = RiemannianAdam(models[0].parameters(), 1e-3), models[0][0]
    mean_step(theirs, x, 5)
    ours, resumed = (MARSADMM.adamw(model.parameters(), 1e-3) for model in models)
    ours.load_state_dict(theirs.state_dict())
    if steps:
        mean_step(ours, x, steps)
    routes.hand_over(route, (models[0], ours), (models[1], resumed), tmp_path)
    assert mean_step(resumed, models[1][0], 5) == mean_step(ours, x, 5)


def test_adamw_stabilizes():
    x, idle = point(STIEFEL, 8, 3), point(STIEFEL, 8, 3)
    idle.data *= 1.001
    optimizer = MARSADMM.adamw([x, idle], 1e-3, stabilize=2)
    mean_step(optimizer, x, 1)
    assert orthogonality_error(idle) > 1e-3
    mean_step(optimizer, x, 1)
    assert orthogonality_error(idle) < 1e-6


@pytest.mark.parametrize(
    ("options", "count"),
    [({"lr": 1e-3}, 1), ({"lr": 1e-3, "momentum": 0.9}, 0), ({"lr": 0.3}, 0), ({}, 0)],
)
def test_a_rate_that_was_meant_for_adam_gets_a_warning(options, count):
    net = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 5))
    optimizer = MARSADMM(net.parameters(), **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        batches = torch.randn(120, 32, 20)
        train(optimizer, lambda z: F.cross_entropy(net(z), z[:, :5].argmax(1)), batches, "plain")
    assert ["RiemannianAdam, leave it out" in str(own.message) for own in caught] == [True] * count
