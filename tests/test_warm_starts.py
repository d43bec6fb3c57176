"""The defaults from a good start, and on networks."""

import contextlib
import copy

import geoopt
import pytest
import torch
from helpers import (
    CANONICAL,
    STIEFEL,
    assert_near,
    minibatches,
    pca_loss,
    point,
    samples,
    train,
    twin,
)
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks.data import Dataset
from benchmarks.harness.methods import GEOOPT, untuned
from benchmarks.harness.runner import run
from benchmarks.problems import networks
from marsadmm_torch import L1, MARSADMM, NonNegative, orthogonal

DIGITS = load_digits()
IMAGES, LABELS = torch.tensor(DIGITS.data / 16 - 0.3).float(), torch.tensor(DIGITS.target)


def fit(net, optimizer, steps, loop="plain"):
    batches = torch.randint(len(IMAGES), (steps, 32))
    train(optimizer, lambda rows: cross_entropy(net(IMAGES[rows]), LABELS[rows]), batches, loop)


def accuracy(net):
    return float((net(IMAGES).argmax(1) == LABELS).float().mean())


@pytest.fixture
def trained():
    net = nn.Sequential(orthogonal(nn.Linear(64, 32)), nn.ReLU(), nn.Linear(32, 10))
    optimizer = MARSADMM(net.parameters())
    fit(net, optimizer, 300)
    optimizer.finalize()
    assert accuracy(net) > 0.97
    return net


@pytest.mark.parametrize("added", [False, True])
def test_a_trained_network_stays_good(trained, added):
    first, optimizer = accuracy(trained), MARSADMM(trained[2].parameters())
    fit(trained, optimizer, 50 * added)
    optimizer.add_param_group({"params": trained[0].parameters()})
    for _ in range(40):
        fit(trained, optimizer, 2)
        assert accuracy(trained) > first - 0.02
    optimizer.finalize()
    assert accuracy(trained) > first - 0.005


def test_a_fresh_head_learns_on_a_trained_body(trained):
    trained[2].reset_parameters()
    fit(trained, MARSADMM(trained.parameters()), 200)
    assert accuracy(trained) > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_a_rotation_is_refined(seed):
    torch.manual_seed(seed)
    cloud, spin = torch.randn(100, 3) * torch.tensor([1, 0.8, 0.6]), 0.08 * torch.randn(3, 3)
    truth, r = torch.matrix_exp(spin - spin.T), geoopt.ManifoldParameter(torch.eye(3), CANONICAL)
    seen = cloud @ truth
    train(
        MARSADMM([r]),
        lambda _: torch.cdist(cloud @ r, seen).amin(1).square().mean(),
        range(200),
        "plain",
    )
    assert_near(r, truth, 0.02)


@pytest.mark.parametrize("mu", [0.05, 0.5, 5])
def test_a_sparse_solution_is_kept(mu):
    data, x = samples(300, 20), point(STIEFEL, 20, 4)
    objectives = []
    for rounds, steps in ((1, 1000), (30, 5)):
        optimizer = MARSADMM([x], penalty=L1(mu))
        for _ in range(rounds):
            train(optimizer, lambda z: pca_loss(x, z), minibatches(data, 50, steps), "plain")
            with optimizer.finalized():
                objectives.append(
                    (data.square().sum(1).mean() + pca_loss(x, data) + L1(mu)(x)).item()
                )
        optimizer.finalize()
    assert max(objectives) < 1.02 * objectives[0]


def test_a_vanishing_penalty_gives_the_run_without_one(double):
    start, batches, ends = point(CANONICAL, 12, 12), minibatches(samples(100, 12), 8, 100), []
    for penalty, in_the_loss in ((None, 0), (L1(1e-14), 0), (None, 1e-14)):
        x = twin(start)
        optimizer = MARSADMM([x], penalty=penalty)

        def loss(z, x=x, weight=in_the_loss):
            return (z @ x - z).square().mean() + weight * x.abs().sum()

        train(optimizer, loss, batches, "plain")
        optimizer.finalize()
        ends.append(x)
    # A run magnifies any change. The penalty must make no more of one than its own gradient does.
    without, penalised, nudged = ends
    assert (penalised - without).norm() <= 10 * (nudged - without).norm() < 1e-3


def test_a_faint_penalty_and_finalize_do_not_spoil_an_rnn():
    problem = networks.rnn(Dataset("digits", IMAGES, LABELS), mu=1e-4)
    params, batches = problem.start(0), problem.batches(0)
    stepper = untuned(False).build(problem, params, 200)
    for _ in range(200):
        stepper.step(next(batches))
    before = problem.objective(params)
    stepper.finish()
    assert problem.objective(params) < before < 0.4


def test_a_cnn_keeps_up_with_geoopt():
    problem = networks.cnn(Dataset("digits", IMAGES, LABELS), mu=1e-3)
    rivals = [run(problem, GEOOPT[0], {"lr": lr, "momentum": 0.9}, 0, 150, 1) for lr in (0.1, 0.3)]
    best = min(rows[-1]["objective"] for rows, _ in rivals)
    assert run(problem, untuned(False), {}, 0, 150, 1)[0][-1]["objective"] < 1.1 * best


def test_each_coordinate_gets_its_own_scale():
    x, curvatures = nn.Parameter(torch.ones(20)), torch.logspace(-6, 6, 20)
    optimizer = MARSADMM([x])
    train(optimizer, lambda _: (curvatures * (x - 2).square()).sum(), range(300), "plain")
    optimizer.finalize()
    assert_near(x, torch.full_like(x, 2), 0.01)


@pytest.mark.parametrize("momentum", [None, 0.99])
def test_an_entry_whose_gradient_stops_takes_no_long_step(momentum):
    x = nn.Parameter(torch.ones(30))
    optimizer = MARSADMM([x], momentum=momentum)
    for step in range(200):
        x.grad, before = (torch.arange(30) >= step).float(), x.detach().clone()
        optimizer.step()
        assert (x - before).abs().max() <= 3 * optimizer.param_groups[0]["step_size"] + 1e-6


def test_a_start_far_outside_a_constraint_is_not_stuck():
    x, target = nn.Parameter(torch.full((20,), -3.0)), torch.randn(20)
    optimizer = MARSADMM([x], penalty=NonNegative())
    train(optimizer, lambda _: (x - target).square().sum(), range(500), "plain")
    optimizer.finalize()
    assert_near(x, target.relu(), 0.01)


def test_a_useless_second_evaluation_is_dropped_but_probed_for(trained):
    net, calls = copy.deepcopy(trained), []
    net[2].reset_parameters()
    net.register_forward_hook(lambda *_: calls.append(None))
    optimizer = MARSADMM(net.parameters())
    fit(net, optimizer, 100, "closure")
    calls.clear()
    fit(net, optimizer, 200, "closure")
    assert 200 < len(calls) < 230


def test_half_the_automatic_step_and_where_to_read_it():
    xs = [nn.Parameter(torch.ones(3)) for _ in range(3)]
    groups = [
        {"params": xs[0]},
        {"params": xs[1], "lr": 0.5, "auto_lr": True},
        {"params": xs[2], "lr": 0.5},
    ]
    optimizer = MARSADMM(groups)
    train(optimizer, lambda _: sum(xs).sum(), range(1))
    whole, half, absolute = (group["step_size"] for group in optimizer.param_groups)
    assert half == pytest.approx(whole / 2, rel=0.05) and absolute == 0.5
    for x, step in zip(xs, (whole, half, absolute)):
        assert_near(x, torch.full((3,), 1 - step), 1e-6)


def test_noise_alone_does_not_lengthen_the_steps_but_a_drift_does():
    xs = [nn.Parameter(torch.ones(500)) for _ in range(2)]
    optimizer = MARSADMM([{"params": x} for x in xs])
    for _ in range(300):
        xs[0].grad, xs[1].grad = (
            torch.randn(500) + 1e3 * (xs[0] - 1).detach(),
            torch.randn(500) + 0.3,
        )
        optimizer.step()
    still, drifting = (group["step_size"] for group in optimizer.param_groups)
    assert still < 3e-3 and drifting > 3e-2


def test_weights_that_are_loaded_mid_run_become_the_start():
    x = nn.Parameter(torch.ones(500))
    optimizer = MARSADMM([x])
    for step in range(200):
        if step == 50:
            x.data.fill_(-1)
        x.grad = torch.randn(500) + 1e3 * (x - x.sign()).detach()
        optimizer.step()
    assert optimizer.param_groups[0]["step_size"] < 3e-3


@pytest.mark.parametrize("when", [0, 5, 64])
def test_a_point_far_off_its_manifold_does_not_set_the_step(when):
    x = point(STIEFEL, 20, 3)
    optimizer = MARSADMM([x])
    for step in range(70):
        x.data *= 1e6 if step == when else 1
        x.grad = torch.randn_like(x)
        with pytest.warns(match="is not on") if step == when == 0 else contextlib.nullcontext():
            optimizer.step()
    assert 0 < optimizer.param_groups[0]["step_size"] < 1


@pytest.mark.parametrize("others", ["idle", "put back"])
def test_one_row_of_a_table_is_learnt(fused, others):
    table, target = nn.Parameter(torch.randn(2000, 8)), torch.randn(8)
    start, optimizer = table.detach().clone(), MARSADMM([table], fused=fused)
    for _ in range(300):
        table.grad = torch.randn_like(table) * (others == "put back")
        table.grad[0] = table.detach()[0] - target
        optimizer.step()
        table.data[1:] = start[1:]
    assert (table[0] - target).norm() < 0.03 * (start[0] - target).norm()


EDITS = {
    "clamped": lambda x: x.clamp(-1, 1),
    "masked": lambda x: x * (torch.arange(len(x)) % 20 == 0),
    "renormalised": lambda x: 5 * x / x.norm(),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_edit_after_each_step_does_not_stall_it(edit):
    x, target = nn.Parameter(torch.randn(400)), 2 * torch.randn(400)
    optimizer, best = MARSADMM([x]), edit(target)
    for _ in range(500):
        x.grad = x.detach() - (best if edit is EDITS["renormalised"] else target)
        optimizer.step()
        x.data.copy_(edit(x.data))
    assert (x - best).norm() < 0.05 * best.norm()


def test_a_layer_that_is_unfrozen_late_finds_its_own_step():
    settled, late = nn.Parameter(torch.ones(5000)), nn.Parameter(torch.ones(20))
    optimizer = MARSADMM([settled, late])
    for step in range(400):
        settled.grad = torch.randn(5000) + 1e3 * (settled.detach() - 1)
        late.grad = 1e-3 * (late.detach() - 2) if step >= 200 else None
        optimizer.step()
    assert_near(late, torch.full((20,), 2.0), 0.05)


def test_loading_weights_mid_run_shortens_the_step_again(fused):
    x = nn.Parameter(torch.randn(500))
    optimizer, loaded = MARSADMM([x], fused=fused), torch.randn(500)
    train(optimizer, lambda _: (x - 3).square().sum(), range(100), "plain")
    x.data.copy_(loaded)
    for _ in range(30):
        x.grad = torch.randn(500) + 100 * (x.detach() - loaded)
        optimizer.step()
        assert (x - loaded).abs().max() < 0.05
    optimizer.finalize()
    assert_near(x, loaded, 0.02)


def test_the_step_stops_growing_when_its_noise_hurts():
    """As in a pretrained model: noise drives most directions freely, and a few are stiff."""
    x, stiff = nn.Parameter(torch.full((2000,), 0.05)), torch.linalg.qr(torch.randn(2000, 20)).Q
    optimizer = MARSADMM([x])
    for _ in range(200):
        x.grad = 0.02 * torch.randn(2000) + stiff @ (30 * (x.detach() - 0.05) @ stiff)
        optimizer.step()
    assert (x - 0.05).square().mean().sqrt() < 0.005


def noisy_descent(scale_at, steps, penalty=None, fused=None):
    """The mean length of the last ten steps towards a far target, and where they end."""
    torch.manual_seed(0)
    x, lengths = nn.Parameter(torch.ones(200)), []
    optimizer = MARSADMM([x], penalty=penalty, fused=fused)
    for step in range(steps):
        before = x.detach().clone()
        x.grad = scale_at(step) * (0.1 * (before - 2) + torch.randn(200))
        optimizer.step()
        lengths.append(float((x.detach() - before).norm()))
    return sum(lengths[-10:]) / 10, x.detach()


@pytest.mark.parametrize("scale", [1e-4, 0.1, 100.0])
@pytest.mark.parametrize("when", [40, 400])
def test_a_lasting_change_of_scale_is_followed_soon(fused, scale, when):
    usual, _ = noisy_descent(lambda _: 1, when + 25, fused=fused)
    changed, _ = noisy_descent(lambda step: scale if step >= when else 1, when + 25, fused=fused)
    assert 0.5 < changed / usual < 2.5


@pytest.mark.parametrize("scale", [-1e4, 1e-4])
def test_a_few_odd_batches_leave_no_trace(scale):
    usual, end = noisy_descent(lambda _: 1, 130)
    changed, other = noisy_descent(lambda step: scale if 100 <= step < 105 else 1, 130)
    assert 0.6 < changed / usual < 1.5 and (other - 2).norm() < 1.3 * (end - 2).norm()


@pytest.mark.parametrize("normed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_memorised_batch_is_not_taken_for_a_change_of_scale(seed, normed):
    torch.manual_seed(seed)
    hidden = [
        (nn.Linear(n, 128), nn.LayerNorm(128) if normed else nn.Identity(), nn.ReLU())
        for n in (192, 128)
    ]
    net = nn.Sequential(*hidden[0], *hidden[1], nn.Linear(128, 10))
    inputs, labels, losses = torch.randn(16, 192), torch.randint(10, (16,)), []

    def loss(_):
        losses.append(cross_entropy(net(inputs), labels))
        return losses[-1]

    train(MARSADMM(net.parameters()), loss, range(250), "plain")
    assert max(losses[50:]) < 0.01


def test_a_change_of_scale_is_followed_through_a_checkpoint():
    ends = []
    for resumed in (False, True):
        torch.manual_seed(0)
        x = nn.Parameter(torch.ones(50))
        optimizer = MARSADMM([x])
        for step in range(60):
            if resumed:
                optimizer.load_state_dict(optimizer.state_dict())
            x.grad = torch.randn(50) * (1e-3 if 20 < step < 40 else 1)
            optimizer.step()
        ends.append(x)
    assert torch.equal(*ends)


def test_a_delicate_parameter_shortens_its_step_while_another_lengthens_its_own():
    body, head = nn.Parameter(torch.ones(300)), nn.Parameter(torch.ones(300))
    optimizer, sizes = MARSADMM([{"params": body}, {"params": head}]), []
    for step in range(60):
        body.grad = torch.randn(300) + (-3 if step < 8 else 1e3 * (body.detach() - 1))
        head.grad = 1e3 * (torch.randn(300) - 3)
        optimizer.step()
        sizes.append([group["step_size"] for group in optimizer.param_groups])
    assert sizes[-1][0] < 0.2 * sizes[8][0] and sizes[-1][1] > 3 * sizes[8][1]


def test_a_wide_layer_takes_shorter_noisy_steps_than_a_narrow_one():
    xs = [nn.Parameter(torch.ones(size)) for size in (100, 100_000)]
    optimizer = MARSADMM([{"params": x} for x in xs])
    for _ in range(40):
        for x in xs:
            x.grad = torch.randn_like(x) + 0.2
        optimizer.step()
    narrow, wide = (group["step_size"] for group in optimizer.param_groups)
    assert 0.005 < wide < 0.04 < narrow


def test_a_step_that_has_shrunk_grows_again_when_the_target_moves():
    x = nn.Parameter(torch.ones(300))
    optimizer, sizes = MARSADMM([x]), []
    for step in range(200):
        drift = -3 if step < 10 else 1e3 * (x.detach() - 1) if step < 60 else -0.3
        x.grad = torch.randn(300) + drift
        optimizer.step()
        sizes.append(optimizer.param_groups[0]["step_size"])
    assert sizes[59] < 0.1 * sizes[10] < 0.1 * sizes[-1]


def test_a_wide_layer_takes_longer_noisy_steps_once_it_has_left_its_start():
    x = nn.Parameter(torch.ones(100_000))
    optimizer, sizes = MARSADMM([x]), []
    for _ in range(120):
        x.grad = torch.randn_like(x) + 0.1
        optimizer.step()
        sizes.append(optimizer.param_groups[0]["step_size"])
    assert (x - 1).mean() < -0.1 and sizes[-1] > 2.5 * sizes[40]
