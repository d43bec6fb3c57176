"""MARSADMM.adamw, and decoupled decay."""

import copy

import pytest
import torch
from helpers import (
    SPHERE,
    STIEFEL,
    assert_identical,
    assert_near,
    orthogonality_error,
    pca_loss,
    point,
    samples,
    snapshot,
    take_step,
    train,
)
from torch import nn
from torch.nn.functional import softplus, softshrink

from marsadmm_torch import L1, MARSADMM, Sparsity


def assorted():
    torch.manual_seed(0)
    shapes = [(7, 3), (5,), (), (0, 2)]
    return [
        nn.Parameter(t) for t in (*map(torch.randn, shapes), torch.randn(4, dtype=torch.cdouble))
    ]


def advance(optimizer, steps, scheduler=None):
    xs = [x for group in optimizer.param_groups for x in group["params"]]
    for k in steps:
        used = [x for i, x in enumerate(xs) if (k + i) % 4]
        take_step(
            optimizer, lambda k=k, used=used: sum((x - k % 3).abs().pow(3).sum() for x in used)
        )
        if scheduler:
            scheduler.step()
    return xs


@pytest.mark.parametrize(
    "options", [{}, {"betas": (0.5, 0.9), "eps": 0.1, "weight_decay": 0.3}, {"maximize": True}]
)
@pytest.mark.parametrize("cycle", [False, True])
def test_it_is_adamw(double, fused, options, cycle):
    ours = MARSADMM.adamw(assorted(), 0.02, fused=fused, **options)
    ends = []
    for optimizer in (ours, torch.optim.AdamW(assorted(), 0.02, **options)):
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.05, 31) if cycle else None
        ends.append(advance(optimizer, range(30), scheduler))
    torch.testing.assert_close(*ends, atol=1e-12, rtol=0)
    before = snapshot(ours)
    ours.finalize()
    assert_identical(before, snapshot(ours))


@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.Adam])
def test_it_goes_on_from_torchs_checkpoint(double, fused, kind):
    theirs = kind(assorted(), 0.02, (0.8, 0.95), weight_decay=0.2)
    ours = MARSADMM.adamw(copy.deepcopy(advance(theirs, range(9))), fused=fused)
    ours.load_state_dict(theirs.state_dict())
    torch.testing.assert_close(*(advance(o, range(9)) for o in (ours, theirs)), atol=1e-12, rtol=0)


def test_what_it_cannot_take_is_refused():
    for options, message in [({"betas": (0.9, 1)}, "below 1"), ({"eps": -1}, "eps")]:
        with pytest.raises(ValueError, match=message):
            MARSADMM.adamw(assorted(), **options)
    with pytest.raises(ValueError, match="amsgrad"):
        saved = torch.optim.AdamW(assorted(), amsgrad=True).state_dict()
        MARSADMM.adamw(assorted()).load_state_dict(saved)


def decayed(optimizer, loss, steps):
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(steps):
        take_step(optimizer, loss)
        scheduler.step()
    optimizer.finalize()


def test_it_solves_a_lasso_with_exact_zeros(fused):
    x, target = nn.Parameter(torch.randn(40)), torch.randn(40)
    optimizer = MARSADMM.adamw([x], 0.06, weight_decay=0, penalty=L1(0.5), fused=fused)
    decayed(optimizer, lambda: (x - target).square().sum() / 2, 600)
    assert_near(x, softshrink(target, 0.5), 2e-3)
    assert torch.equal(x == 0, target.abs() < 0.5) and max(optimizer.kkt()) < 0.02


def test_it_finds_the_leading_eigenspace_and_meets_a_count():
    data, xs = samples(300, 12), [point(STIEFEL, 12, 3), point(STIEFEL, 12, 3)]
    groups = [{"params": xs[0]}, {"params": xs[1], "penalty": Sparsity(0.5, ramp=200)}]
    decayed(MARSADMM.adamw(groups, 0.02), lambda: sum(pca_loss(x, data) for x in xs), 600)
    leading = torch.linalg.eigh(data.T @ data).eigenvectors[:, -3:]
    assert_near(xs[0] @ xs[0].T, leading @ leading.T, 1e-2)
    assert (xs[1] == 0).sum() == 18 and orthogonality_error(xs[1]) < 1e-5
    assert pca_loss(xs[1], data) < 0.95 * pca_loss(xs[0], data)


@pytest.mark.parametrize("options", [(), (0.1,), (0.1, 0.9)])
def test_decoupled_decay_shrinks_by_the_step_size(double, fused, options):
    x, unit = nn.Parameter(torch.ones(5)), point(SPHERE, 5)
    start, expected = unit.detach().clone(), 1.0
    optimizer = MARSADMM(
        [{"params": x}, {"params": unit}],
        *options,
        weight_decay=0.5,
        decoupled_weight_decay=True,
        fused=fused,
    )
    for _ in range(5):
        take_step(optimizer, lambda: 0 * (x + unit).sum())
        expected *= 1 - 0.5 * optimizer.param_groups[0]["step_size"]
    assert expected < 1
    assert_near(x, torch.full((5,), expected), 1e-12)
    assert_near(unit, start, 1e-12)


def test_adamws_usual_decay_does_not_spoil_a_fit():
    inputs, layer = torch.randn(200, 10), nn.Linear(10, 1)
    optimizer = MARSADMM(layer.parameters(), weight_decay=0.1, decoupled_weight_decay=True)

    def loss(_):  # on so small a scale that a coupled decay of 0.1 would win
        return 0.01 * (layer(inputs)[:, 0] - inputs[:, 0]).square().mean()

    train(optimizer, loss, range(300), "plain")
    assert layer.weight[0, 0] > 0.9


def test_the_manuals_advice_finds_a_gans_modes():
    def network(inputs, outputs):
        return nn.Sequential(
            nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs)
        )

    angles = torch.arange(8) * torch.pi / 4
    modes = 2 * torch.stack([angles.cos(), angles.sin()], 1)
    generator, critic = network(8, 2), network(2, 1)
    making, judging = (
        MARSADMM.adamw(own.parameters(), 2e-3, (0.5, 0.9)) for own in (generator, critic)
    )

    def fake(count=128):
        return generator(torch.randn(count, 8))

    def critics_loss():
        real = modes[torch.randint(8, (128,))] + 0.05 * torch.randn(128, 2)
        return (softplus(-critic(real)) + softplus(critic(fake().detach()))).mean()

    for _ in range(1500):
        take_step(judging, critics_loss, "plain")
        take_step(making, lambda: softplus(-critic(fake())).mean(), "plain")
    assert ((torch.cdist(fake(2000), modes) < 0.3).sum(0) > 20).sum() >= 7
