import copy

import geoopt
import pytest
import torch
from helpers import (
    CANONICAL,
    SPHERE,
    STIEFEL,
    assert_identical,
    minibatches,
    orthogonality_error,
    pca_loss,
    point,
    samples,
    snapshot,
    train,
)
from torch.nn.functional import normalize, softshrink

from benchmarks.harness.meters import count_calls
from marsadmm_torch import L1, MARSADMM, Box, GroupLasso, Huber, NonNegative, NuclearNorm, Shifted


def trained(manifold, penalty, shape=(20, 4), steps=400):
    x, data = point(manifold, *shape), samples(200, shape[-2])
    optimizer = MARSADMM([x], penalty=penalty)
    train(optimizer, lambda batch: pca_loss(x, batch), minibatches(data, 20, steps))
    return x, optimizer, data


def thresholded(x, level):
    """An optimizer whose y is x soft-thresholded at `level`."""
    optimizer = MARSADMM.paper([x], L1(level), c_rho=1, c_eta=1e-12)
    train(optimizer, lambda _: 0 * x.sum(), range(1))
    return optimizer


@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, geoopt.EuclideanStiefelExact()])
@pytest.mark.parametrize("shape", [(20, 4), (2, 20, 4)])
@pytest.mark.parametrize(("precision", "tolerance"), [("device", 1e-5), ("double", 1e-12)])
def test_exact_zeros_on_stiefel(request, device, manifold, shape, precision, tolerance):
    request.getfixturevalue(precision)
    x, optimizer, data = trained(manifold, L1(0.2), shape)
    zeros, before = optimizer.auxiliary(x) == 0, pca_loss(x, data) + L1(0.2)(x)
    optimizer.finalize()
    assert zeros.float().mean() > 0.3 and not x[zeros].any()
    assert orthogonality_error(x) < tolerance
    assert pca_loss(x, data) + L1(0.2)(x) < before + 1e-3 * before.abs()
    train(optimizer, lambda batch: pca_loss(x, batch), minibatches(data, 20, 50))
    assert pca_loss(x, data) + L1(0.2)(x) < before + 1e-2 * before.abs()


def noisy_sphere(penalty, shape=(30,), **options):
    """A plain loop towards `centre`, through noise."""
    centre, x = torch.randn(shape), point(SPHERE, *shape)
    optimizer = MARSADMM([x], penalty=penalty, **options)
    train(optimizer, lambda _: -(x * (centre + torch.randn(shape))).sum(), range(1000), "plain")
    return x, optimizer, centre


@pytest.mark.parametrize("explicit", [False, True])
def test_the_plain_loop_ends_nearer_the_solution_than_its_iterate(device, explicit):
    x, optimizer, centre = noisy_sphere(L1(0.5), operator=torch.eye(30) if explicit else None)
    solution = normalize(softshrink(centre, 0.5), dim=0)
    before = (x - solution).norm()
    optimizer.finalize()
    assert (x - solution).norm() < 0.7 * before
    assert explicit or torch.equal(x == 0, optimizer.auxiliary(x) == 0)


def test_the_average_is_ignored_once_x_has_been_set(device):
    x, optimizer, _ = noisy_sphere(L1(0.01), operator=torch.eye(30))
    flipped = x.detach().neg_().clone()
    optimizer.finalize()
    assert torch.equal(x, flipped)


def test_the_average_does_not_undo_a_low_rank(device):
    x, optimizer, _ = noisy_sphere(NuclearNorm(4.0), (12, 8))
    optimizer.finalize()
    assert torch.linalg.svdvals(x.detach().cpu())[-1] < 1e-5


def test_the_average_starts_again_once_x_has_been_set(device):
    x, optimizer, _ = noisy_sphere(L1(0.01))
    flipped = x.detach().neg_().clone()
    for _ in range(4):
        train(optimizer, lambda _: 0 * x.sum(), range(1), "plain")
        with optimizer.finalized():
            assert x @ flipped > 0.95


@pytest.mark.parametrize("size", [2, 3, 8])
@pytest.mark.filterwarnings("ignore:finalize could not")
def test_a_square_matrix_stays_in_its_component(size):
    for mu in [0.1, 1.0, 5.0] * 3:
        x = point(CANONICAL, size, size)
        sign, optimizer = torch.det(x.detach()).sign(), MARSADMM([x], penalty=L1(mu))
        for _ in range(5):
            train(optimizer, lambda _, x=x: 5 * (x * torch.randn_like(x)).sum(), range(20), "plain")
            with optimizer.finalized():
                assert torch.det(x.detach()).sign() == sign and orthogonality_error(x) < 1e-5


def test_eval_and_train(device):
    x, optimizer, data = trained(STIEFEL, L1(0.2))
    other = copy.deepcopy(optimizer)
    before = snapshot(optimizer)
    for _ in range(2):
        optimizer.eval()
        assert (x == 0).float().mean() > 0.3
    assert count_calls(optimizer.eval)[0] == 0
    for _ in range(2):
        optimizer.train()
        assert_identical(before, snapshot(optimizer))
    assert count_calls(optimizer.train)[0] == 0
    optimizer.eval()
    for each in (optimizer, other):  # with no train()
        train(each, lambda z, each=each: pca_loss(each.param_groups[0]["params"][0], z), [data] * 2)
    assert_identical(snapshot(other), snapshot(optimizer))


def test_eval_before_the_first_step(device):
    optimizer = MARSADMM([point(STIEFEL, 8, 2)], penalty=L1(0.2))
    before = snapshot(optimizer)
    for call in (optimizer.train, optimizer.eval, optimizer.train, optimizer.finalize):
        call()
        assert_identical(before, snapshot(optimizer))


def test_512_columns(device):
    x = point(STIEFEL, 700, 512)
    optimizer = thresholded(x, 0.005)
    optimizer.finalize()
    assert torch.equal(x == 0, optimizer.auxiliary(x) == 0) and (x == 0).float().mean() > 0.05
    assert orthogonality_error(x) < 1e-5


@pytest.mark.parametrize("subspace", [False, True])
def test_exact_zeros_on_spheres(double, subspace):
    manifold = geoopt.Sphere(complement=torch.randn(30, 2)) if subspace else SPHERE
    x = point(manifold, 3, 30)
    optimizer = thresholded(x, 0.1)
    optimizer.finalize()
    assert torch.equal(x == 0, optimizer.auxiliary(x) == 0) and (x == 0).any()
    assert manifold.check_point_on_manifold(x, atol=1e-12, rtol=0)


@pytest.mark.parametrize("manifold", [STIEFEL, SPHERE])
def test_an_empty_column_warns_and_the_rest_is_kept(double, manifold):
    columns = torch.zeros(40, 2)
    columns[:4, 0], columns[4:, 1] = torch.tensor([0.8, 0.59, 0.1, 0.03]), 1.0
    columns /= columns.norm(dim=0)
    x = geoopt.ManifoldParameter(columns if manifold is STIEFEL else columns.T, manifold=manifold)
    optimizer = thresholded(x, 0.2)
    with pytest.warns(UserWarning, match="could not keep"):
        optimizer.finalize()
    columns = x if manifold is STIEFEL else x.T
    assert columns[:, 0].count_nonzero() == 2
    assert orthogonality_error(columns) < 1e-12


def test_columns_with_the_same_single_entry_warn(double):
    rows = torch.linalg.qr(torch.cat([torch.ones(1, 2) * 5, torch.randn(30, 2)])).Q
    turned = rows @ torch.linalg.qr(torch.stack([rows[0], torch.randn(2)], 1)).Q
    x = geoopt.ManifoldParameter(turned @ torch.tensor([[1, 1], [1, -1.0]]) / 2**0.5, STIEFEL)
    optimizer = thresholded(x, 0.5)
    assert optimizer.auxiliary(x).nonzero().tolist() == [[0, 0], [0, 1]]
    with pytest.warns(UserWarning, match="could not keep"):
        optimizer.finalize()
    assert orthogonality_error(x) < 1e-12 and (x == 0).float().mean() > 0.5


def test_keeps_zero_rows(device):
    x, optimizer, _ = trained(STIEFEL, GroupLasso(1.0))
    optimizer.finalize()
    assert 4 <= x.any(1).sum() < 15 and orthogonality_error(x) < 1e-5


@pytest.mark.parametrize("manifold", [STIEFEL, SPHERE])
@pytest.mark.parametrize(
    "penalty",
    [NonNegative(), Box(-0.6, 0.6), Shifted(NonNegative(), -0.1), [L1(0.1), NonNegative()]],
)
def test_keeps_constraints(device, manifold, penalty):
    x, optimizer, _ = trained(manifold, penalty, steps=800)
    optimizer.finalize()
    assert (penalty[1] if isinstance(penalty, list) else penalty)(x) == 0
    assert manifold.check_point_on_manifold(x)


def test_the_context_restores_the_iterate_even_after_an_error(device):
    x, optimizer, _ = trained(STIEFEL, L1(0.2))
    before = snapshot(optimizer)
    with pytest.raises(KeyError), optimizer.finalized():
        assert not x[optimizer.auxiliary(x) == 0].any() and not torch.equal(x, before[0][0])
        raise KeyError
    assert_identical(before, snapshot(optimizer))


def test_leaves_alone_what_has_no_structure_of_its_own(device):
    xs = [point(SPHERE, 6) for _ in range(3)]
    groups = [
        {"params": xs[0]},
        {"params": xs[1], "penalty": Huber(1.0), "operator": torch.randn(4, 6)},
    ]
    optimizer = MARSADMM([*groups, {"params": xs[2], "penalty": L1(1.0)}], 0.1, 0.9)
    train(optimizer, lambda _: xs[0] @ xs[1], range(5))
    before = snapshot(optimizer)
    optimizer.finalize()
    assert_identical(before, snapshot(optimizer))
