import itertools

import geoopt
import pytest
import scipy.linalg
import torch
from helpers import (
    CANONICAL,
    SPHERE,
    STIEFEL,
    assert_near,
    orthogonality_error,
    pca_loss,
    point,
    samples,
    train,
)
from torch import nn

from marsadmm_torch import L1, MARSADMM, GroupSparsity, NonNegative, Sparsity, orthogonal, unit_norm

# Each with the non-zeros in each of its pools, for a 24 x 4 tensor.
COUNTS = {
    "share": (lambda **o: Sparsity(0.75, **o), lambda x: x.count_nonzero(), 24),
    "columns": (lambda **o: Sparsity(keep=5, dim=0, **o), lambda x: x.count_nonzero(0), 5),
    "2 of 4": (lambda **o: Sparsity(keep=2, of=4, **o), lambda x: x.count_nonzero(1), 2),
    "1 of 3": (
        lambda **o: Sparsity(keep=1, of=3, dim=0, **o),
        lambda x: x.reshape(8, 3, 4).count_nonzero(1),
        1,
    ),
    "rows": (lambda **o: GroupSparsity(0.5, **o), lambda x: x.any(1).sum(), 12),
}


@pytest.mark.parametrize(
    "penalty",
    [Sparsity(0.5), Sparsity(keep=1, dim=0), Sparsity(keep=1, of=2), GroupSparsity(keep=1)],
)
def test_the_prox_is_the_nearest_point_with_the_count(penalty):
    u = torch.randn(3, 2)
    candidates = [u * torch.tensor(mask).view(3, 2) for mask in itertools.product((0, 1), repeat=6)]
    nearest = min((z for z in candidates if penalty(z) == 0), key=lambda z: (z - u).norm())
    assert torch.equal(penalty.prox(u, 1.0), nearest) and penalty(u) == torch.inf
    assert penalty.prox(torch.ones(3, 2), 1.0).count_nonzero() == nearest.count_nonzero()


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, geoopt.Euclidean()])
@pytest.mark.parametrize("options", [(), (0.01, 0.9)])
def test_finalize_gives_the_exact_count_at_any_step(device, manifold, name, options):
    (make, count, expected), x, target = COUNTS[name], point(manifold, 24, 4), torch.randn(24, 4)
    optimizer = MARSADMM([x], *options, penalty=make(ramp=60))
    for steps in (0, 1, 14, 100):
        train(optimizer, lambda _: (x - target).square().sum(), range(steps), "plain")
        with optimizer.finalized():
            assert (count(x) == expected).all()
            assert manifold.check_point_on_manifold(x)


@pytest.mark.parametrize(
    ("shape", "share"), [((16, 16), 0.5), ((16, 16), 0.9), ((48, 32), 0.9), ((20, 4), 0.95)]
)
def test_even_a_count_that_barely_fits(shape, share):
    x = point(STIEFEL, *shape)
    MARSADMM([x], penalty=Sparsity(share)).finalize()
    assert (x == 0).sum() == round(share * x.numel()) and orthogonality_error(x) < 1e-5


@pytest.mark.parametrize("manifold", [SPHERE, geoopt.SphereExact(), geoopt.PoincareBall()])
def test_ties_and_other_manifolds(manifold):
    x = geoopt.ManifoldParameter(manifold.projx(torch.full((6, 4), 0.2)), manifold)
    optimizer = MARSADMM([x], penalty=Sparsity(0.5))
    for steps in (0, 30):
        train(optimizer, lambda _: x.square().sum(), range(steps), "plain")
        with optimizer.finalized():
            assert (x == 0).sum() == 12 and manifold.check_point_on_manifold(x)


def test_it_finds_a_planted_support_and_keeps_it_when_restarted():
    truth = torch.zeros(40, 2)
    truth[:5, 0] = truth[5:10, 1] = 5**-0.5
    data = torch.randn(500, 2) * torch.tensor([4, 3]) @ truth.T + torch.randn(500, 40)
    x = point(STIEFEL, 40, 2)
    for ramp, steps in ((100, 300), (1000, 50)):
        optimizer = MARSADMM([x], penalty=Sparsity(keep=5, dim=0, ramp=ramp))
        train(optimizer, lambda z: pca_loss(x, z), [data] * steps, "plain")
        assert optimizer.auxiliary(x).count_nonzero() == 10
        optimizer.finalize()
        assert (truth.T @ x).abs().amax(0).min() > 0.98


def test_the_share_rises_over_the_ramp():
    x, target = nn.Parameter(torch.randn(1000)), torch.randn(1000)
    optimizer, shares = MARSADMM([x], penalty=Sparsity(0.8, ramp=100)), []
    for steps in (1, 50, 50):
        train(optimizer, lambda _: (x - target).square().sum(), range(steps), "plain")
        shares.append(float((optimizer.auxiliary(x) == 0).float().mean()))
    assert shares == pytest.approx([0, 0.8 * (1 - 0.5**3), 0.8])


def test_with_other_terms_and_kkt():
    x, data = point(STIEFEL, 12, 2), samples(100, 12)
    optimizer = MARSADMM([x], penalty=[Sparsity(0.5, ramp=50), NonNegative(), L1(0.01)])
    for multiplier in (1.0, 0.1):  # at the full step, the three springs keep x swinging
        optimizer.param_groups[0]["lr"] = multiplier
        train(optimizer, lambda z: pca_loss(x, z), [data] * 200, "plain")
    assert optimizer.kkt().feasibility < 0.1
    optimizer.finalize()
    assert (x == 0).sum() >= 12 and x.min() >= 0 and orthogonality_error(x) < 1e-5


def test_whole_filters_vanish():
    layer = orthogonal(nn.Conv2d(1, 12, 2))
    MARSADMM([layer.weight], penalty=GroupSparsity(0.5)).finalize()
    assert layer.weight.flatten(1).any(1).sum() == 6
    assert_near(layer.weight.flatten(1).T @ layer.weight.flatten(1), torch.eye(4), 1e-5)


@pytest.mark.parametrize(
    ("weight", "penalty", "least"),
    [
        (lambda: point(STIEFEL, 20, 4), Sparsity(keep=3), 4),
        (lambda: point(STIEFEL, 20, 4), Sparsity(keep=0, dim=0), 1),
        (lambda: point(STIEFEL, 20, 4), GroupSparsity(0.9), 4),
        (lambda: point(SPHERE, 20, 4), Sparsity(keep=4, dim=0), 5),
        (lambda: orthogonal(nn.Conv2d(3, 8, 3)).weight, GroupSparsity(0.5), 8),
        (lambda: unit_norm(nn.Embedding(6, 3)).weight, GroupSparsity(0.5), 6),
    ],
)
def test_an_impossible_count_is_refused(weight, penalty, least):
    with pytest.raises(ValueError, match=f"need at least {least}:"):
        MARSADMM([weight()], penalty=penalty)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"share": 90},
        {"share": 0.5, "keep": 2},
        {"keep": 1.5},
        {"keep": 5, "of": 4},
        {"keep": 1, "of": 3},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match="Sparsity"):
        MARSADMM([point(STIEFEL, 8, 4)], penalty=Sparsity(**arguments))


@pytest.mark.parametrize(("inputs", "share"), [(33, 0.5), (32, 0.75), (96, 0.9)])
def test_fewer_non_zeros_than_equations_are_reached_in_training(inputs, share):
    layer, data = orthogonal(nn.Linear(inputs, 32)), torch.randn(200, inputs)
    optimizer = MARSADMM([layer.weight], penalty=Sparsity(share, ramp=200))
    targets = torch.randn(200, 32)

    def loss(_):
        return (layer(data) - targets).square().mean()

    train(optimizer, loss, range(500), "plain")
    before = loss(None).item()
    optimizer.finalize()
    assert (layer.weight == 0).sum() == round(share * inputs * 32)
    assert_near(layer.weight @ layer.weight.T, torch.eye(32), 1e-5)
    assert loss(None) < 1.05 * before


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_pattern_is_not_steered_away(size, noise, seed):
    """No entry of the pattern is small, so no other pattern is nearly as good."""
    torch.manual_seed(seed)
    block = torch.tensor(scipy.linalg.hadamard(size) / size**0.5).float()
    truth = torch.block_diag(*[block] * (12 // size))[torch.randperm(12)]
    start = STIEFEL.projx(truth + noise * torch.randn(12, 12)) if noise else truth
    x = geoopt.ManifoldParameter(start.clone(), STIEFEL)
    optimizer = MARSADMM([x], penalty=Sparsity(keep=size, dim=0, ramp=100))
    train(optimizer, lambda _: (x - truth).square().sum(), range(300), "plain")
    optimizer.finalize()
    assert_near(x, truth, 1e-2)


def test_a_large_sparse_matrix_is_finalised():
    weight = orthogonal(nn.Linear(2100, 64)).weight
    MARSADMM([weight], penalty=Sparsity(0.9)).finalize()
    assert (weight == 0).sum() == 0.9 * weight.numel()
    assert_near(weight @ weight.T, torch.eye(64), 1e-5)


@pytest.mark.parametrize("name", COUNTS)
def test_the_units_are_those_of_a_pool(name):
    count, u = COUNTS[name][0](), torch.randn(24, 4)
    assert count.units(u.shape) == count.pools(u).shape[-1]


def test_a_subclass_may_rank_with_tensors_of_its_own():
    class Weighted(Sparsity):
        def pools(self, u):
            return super().pools(u * torch.tensor([1e3, 1e3, 1.0, 1.0]))

    x = nn.Parameter(torch.ones(3, 4))
    optimizer = MARSADMM([x], penalty=Weighted(keep=2, dim=1, ramp=20))
    train(optimizer, lambda _: (x - 1).square().sum(), range(40), "plain")
    optimizer.finalize()
    assert (x != 0).tolist() == [[True, True, False, False]] * 3
