"""The untuned optimizer, and what comes after training: finalize and kkt."""

import geoopt
import pytest
import torch
from helpers import (
    CANONICAL,
    SPHERE,
    STIEFEL,
    assert_identical,
    assert_near,
    closure_of,
    minibatches,
    pca_loss,
    point,
    samples,
    snapshot,
    take_step,
    train,
    twin,
)
from sklearn.datasets import load_digits

from benchmarks.data import Dataset
from benchmarks.harness.methods import GEOOPT, untuned
from benchmarks.harness.runner import run, search
from benchmarks.problems import network, sparse_pca
from marsadmm_torch import L1, MARSADMM, FiniteDifference

LOOPS = ["closure", "plain", "mixed"]


@pytest.mark.parametrize("loop", [*LOOPS, "paper"])
@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL])
def test_without_a_penalty_finds_the_leading_eigenspace(device, manifold, loop):
    data, x = samples(300, 12), point(manifold, 12, 3)
    optimizer = MARSADMM.paper([x], c_eta=0.2) if loop == "paper" else MARSADMM([x])
    train(optimizer, lambda z: pca_loss(x, z), [data] * 1000, loop.replace("paper", "closure"))
    leading = torch.linalg.eigh((data.T @ data).cpu()).eigenvectors[:, -3:].to(x)
    assert_near(x @ x.T, leading @ leading.T, 1e-3)
    assert not {"auxiliary", "dual"} & optimizer.state[x].keys()


def solve(start, batches, scale, loop):
    x = twin(start)
    optimizer = MARSADMM([x], penalty=L1(0.2 * scale))
    train(optimizer, lambda batch: scale * pca_loss(x, batch), batches, loop)
    return x


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_scale_of_the_objective_changes_nothing(double, scale, loop):
    start, batches = point(STIEFEL, 12, 3), minibatches(samples(300, 12), 8, 150)
    assert_near(solve(start, batches, scale, loop), solve(start, batches, 1, loop), 1e-7)


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_start_with_zero_gradient(device, scale, loop):
    x = point(SPHERE, 10)
    start, optimizer = x.detach().clone(), MARSADMM([x], penalty=L1(0.1 * scale))
    train(optimizer, lambda _: scale * (x - start).square().sum(), range(600), loop)
    expected = torch.nn.functional.softshrink(start, 0.05)
    assert_near(x, expected / expected.norm(), 1e-3)


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("explicit", [False, True])
def test_a_penalty_that_dwarfs_the_loss_acts_early(device, loop, explicit):
    x, data = point(STIEFEL, 50, 3), samples(300, 50)
    optimizer = MARSADMM([x], penalty=L1(1e4), operator=torch.eye(50) if explicit else None)
    train(optimizer, lambda batch: pca_loss(x, batch), minibatches(data, 20, 120), loop)
    assert x.abs().sum() < 3.5  # 3 at the least, and about 17 at the start


def test_a_y_that_is_rightly_zero_leaves_rho_bounded(device):
    x = point(SPHERE, 10)
    optimizer = MARSADMM([x], penalty=L1(1.0), operator=FiniteDifference())
    train(optimizer, lambda _: 0.1 * x[0], range(1000), "plain")
    assert not optimizer.auxiliary(x).any() and optimizer.state[x]["rho"] < 1e4
    assert_near(x.abs(), torch.full_like(x, 10**-0.5), 1e-3)


@pytest.mark.parametrize("loop", ["closure", "plain"])
def test_a_stiff_noiseless_problem(device, loop):
    eigenvalues, x = torch.logspace(0, 3, 20), point(SPHERE, 20)
    train(MARSADMM([x]), lambda _: (eigenvalues * x.square()).sum(), range(2000), loop)
    assert (eigenvalues * x.square()).sum() < 1.001


def test_the_loss_off_the_manifold_hardly_matters(double):
    data, start = samples(300, 12), point(STIEFEL, 12, 3)
    batches, objectives = minibatches(data, 16, 800), []
    for shift in (0, -5, 5):
        x = twin(start)
        optimizer = MARSADMM([x], penalty=L1(0.05))
        train(
            optimizer,
            lambda z, x=x, c=shift: pca_loss(x, z) + c * x.square().sum(),
            batches,
            "plain",
        )
        objectives.append((pca_loss(x, data) + L1(0.05)(x)).item())
    assert objectives == pytest.approx([objectives[0]] * 3, rel=5e-3)


def test_a_scheduler_multiplies_the_step(double):
    gradient, moves = torch.randn(5), []
    for factor in (1, 0.25, 0):
        x = torch.nn.Parameter(torch.ones(5))
        optimizer = MARSADMM([x])
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _, factor=factor: factor)
        x.grad = gradient
        optimizer.step()
        moves.append(x.detach() - 1)
    assert_near(moves[1], moves[0] / 4, 1e-12)
    assert moves[0].all() and not moves[2].any()


@pytest.mark.parametrize("lr", [None, 0.05])
def test_a_schedule_from_zero_to_zero_converges(device, lr):
    x, target = torch.nn.Parameter(torch.zeros(20)), torch.randn(20)
    optimizer = MARSADMM([x], lr, penalty=L1(0.5))
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda k: max(0, min(k / 50, 1 - k / 800))
    )
    for _ in range(820):
        take_step(optimizer, lambda: (x - target).square().sum() / 2)
        scheduler.step()
    optimizer.finalize()
    assert_near(x, torch.nn.functional.softshrink(target, 0.5), 2e-3)


@pytest.mark.filterwarnings("ignore:finalize could not")
@pytest.mark.parametrize(("kind", "bound"), [("pca", 1.01), ("network", 1.1)])
def test_keeps_up_with_tuned_geoopt(kind, bound):
    digits = load_digits()
    data = Dataset("digits", torch.tensor(digits.data / 16).float(), torch.tensor(digits.target))
    problem = sparse_pca(data, 4, 0.02) if kind == "pca" else network(data, [16], 1e-3, 64)

    def result(method, settings):
        return run(problem, method, settings, 0, 1000, 1)[0][-1]

    rival = result(GEOOPT[0], search(problem, GEOOPT[0], 1000))
    for closure in (True, False):
        ours = result(untuned(closure), {})
        assert ours["objective"] < bound * rival["objective"]
        assert ours["zeros"] > 0.2


@pytest.mark.parametrize("loop", ["closure", "plain"])
def test_kkt_falls_to_zero_and_changes_nothing(double, loop):
    data, x = samples(300, 12), point(STIEFEL, 12, 3)
    optimizer = MARSADMM([x], penalty=L1(0.3))
    closure = closure_of(optimizer, lambda: pca_loss(x, data) + 0 * torch.rand(()))
    train(optimizer, lambda z: pca_loss(x, z), [data] * 5, loop)
    assert optimizer.kkt(closure).stationarity > 1
    train(optimizer, lambda z: pca_loss(x, z), [data] * 2500, loop)
    before = snapshot(optimizer), x.grad.clone(), torch.get_rng_state()
    assert max(*optimizer.kkt(), *optimizer.kkt(closure)) < 1e-3
    assert_identical(before, (snapshot(optimizer), x.grad, torch.get_rng_state()))


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_heavy_ball_solves_the_same_penalised_problem(double, momentum):
    x, target = torch.nn.Parameter(torch.zeros(20)), torch.randn(20)
    optimizer = MARSADMM([x], 0.05, momentum, penalty=L1(0.5))
    train(optimizer, lambda _: (x - target).square().sum() / 2, range(600))
    assert_near(x, torch.nn.functional.softshrink(target, 0.5), 1e-6)
    assert max(optimizer.kkt()) < 1e-5


@pytest.mark.parametrize("loop", ["closure", "plain"])
@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, SPHERE, geoopt.Euclidean()])
def test_stacking_does_not_change_the_result(double, manifold, loop):
    class Unstackable(L1):
        pass

    stacked = [point(manifold, 8, 3) for _ in range(3)]
    separate = [twin(x) for x in stacked]
    batches = list(enumerate(minibatches(samples(100, 8), 8, 40)))
    for xs, penalty in ((stacked, L1(0.1)), (separate, Unstackable(0.1))):

        def loss(item, xs=xs):
            step, batch = item
            used = [(10**i, x) for i, x in enumerate(xs) if i == 0 or (step + i) % 5 > 1]
            return sum(weight * (batch @ x - 1).square().mean() for weight, x in used)

        train(MARSADMM(xs, penalty=penalty, fused=False), loss, batches, loop)
    assert_near(torch.stack(stacked), torch.stack(separate), 1e-8)
