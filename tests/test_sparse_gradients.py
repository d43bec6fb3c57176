import geoopt
import pytest
import routes
import torch
from helpers import SPHERE, STIEFEL, assert_identical, assert_near, point, snapshot, train, twin
from torch import nn
from torch.nn.functional import embedding
from torch.utils._python_dispatch import TorchDispatchMode

from marsadmm_torch import (
    L1,
    MARSADMM,
    FiniteDifference,
    GroupLasso,
    NuclearNorm,
    Sparsity,
    unit_norm,
)

MANIFOLDS = [geoopt.Euclidean(), SPHERE, geoopt.PoincareBall(), geoopt.Lorentz()]


def table(manifold, rows=20):
    return geoopt.ManifoldParameter(manifold.projx(0.2 * torch.randn(rows, 4)), manifold)


def distance(x, target, rows):
    return (embedding(rows, x, sparse=True) - target[rows]).square().sum()


@pytest.mark.parametrize("manifold", MANIFOLDS)
@pytest.mark.parametrize(
    "options",
    [
        {"momentum": 0},
        {"momentum": 0.9, "dampening": 0.2},
        {"momentum": 0.9, "nesterov": True, "stabilize": 3},
    ],
)
def test_iterates_equal_geoopts(double, fused, manifold, options):
    ours, target, batches = table(manifold), table(manifold).detach(), torch.randint(20, (12, 9))
    theirs = twin(ours)
    train(
        MARSADMM([ours], 0.02, fused=fused, **options), lambda i: distance(ours, target, i), batches
    )
    train(
        geoopt.optim.SparseRiemannianSGD([theirs], 0.02, **options),
        lambda i: distance(theirs, target, i),
        batches,
    )
    assert_near(ours, theirs, 1e-8)


@pytest.mark.parametrize("manifold", MANIFOLDS)
@pytest.mark.parametrize("loop", ["plain", "closure"])
def test_the_defaults_fit_the_touched_rows_and_leave_the_others(manifold, loop):
    x, target = table(manifold), table(manifold).detach()
    start, optimizer = x.detach().clone(), MARSADMM([x])
    train(optimizer, lambda rows: distance(x, target, rows), torch.randint(15, (300, 6)), loop)
    optimizer.finalize()
    assert (x - target)[:15].norm() < 0.1 * (start - target)[:15].norm()
    assert torch.equal(x[15:], start[15:])


@pytest.mark.parametrize("options", [(), (0.05, 0.5)])
def test_l1_on_a_unit_norm_embedding(fused, options):
    layer, target = unit_norm(nn.Embedding(20, 8, sparse=True)), torch.eye(8).repeat(3, 1) + 0.05
    start, optimizer = (
        layer.weight.detach().clone(),
        MARSADMM(layer.parameters(), *options, penalty=L1(0.5), fused=fused),
    )
    train(
        optimizer,
        lambda rows: (layer(rows) - target[rows]).square().sum(),
        torch.randint(15, (300, 6)),
        "plain",
    )
    optimizer.finalize()
    assert (layer.weight[:15] == 0).float().mean() > 0.8
    assert_near(layer.weight.norm(dim=1), torch.ones(20), 1e-5)
    assert_near(layer.weight[15:], start[15:], 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.complex64])
@pytest.mark.parametrize("by_columns", [False, True])
def test_each_row_averages_its_own_visits(fused, dtype, by_columns):
    start = torch.randn(4, 6, dtype=dtype).T
    x = nn.Parameter(start if by_columns else start.contiguous())
    optimizer, average, visits = MARSADMM([x], fused=fused), x.detach().cdouble(), torch.zeros(6, 1)
    for step in range(200):
        seen = torch.rand(6, 1) < torch.tensor([[1], [0.5], [0.1], [0.02], [step > 180], [0]])
        x.grad = (seen * (x.detach() - 1 + torch.randn_like(x))).to_sparse(1)
        optimizer.step()
        visits += seen
        average += (
            seen * 7 / (visits + 6) * (optimizer.state[x].get("master", x).detach() - average)
        )
    last = x.detach().clone()
    with optimizer.finalized():
        assert_near(x.cdouble(), average, 2e-2 if dtype is torch.bfloat16 else 1e-5)
        assert torch.equal(x[5], last[5]) and not torch.equal(x[0], last[0])


def noisy_rows(optimizer, x, steps, sparse=True):
    for step in steps:
        torch.manual_seed(step)
        gradient = (torch.rand(len(x), 1) < 0.3) * (x.detach() - 1 + torch.randn_like(x))
        x.grad = gradient.to_sparse(1) if sparse else gradient
        optimizer.step()


@pytest.mark.parametrize("trains_on", [False, True])
def test_weights_that_are_loaded_are_not_averaged_with_the_old_ones(trains_on):
    x = nn.Parameter(torch.zeros(50, 4))
    noisy_rows(optimizer := MARSADMM([x]), x, range(300))
    with torch.no_grad():
        x.fill_(-20)
    noisy_rows(optimizer, x, range(trains_on))
    optimizer.finalize()
    assert_near(x, torch.full_like(x, -20), 1 if trains_on else 0)


@pytest.mark.parametrize("ends_sparse", [False, True])
def test_dense_and_sparse_gradients_may_take_turns(ends_sparse):
    x = nn.Parameter(torch.zeros(50, 4))
    optimizer = MARSADMM([x])
    for turn in range(4):
        noisy_rows(optimizer, x, range(300 * turn, 300 * turn + 300), turn % 2 == ends_sparse)
        last = (x - 1).norm()
        with optimizer.finalized():
            assert (x - 1).norm() < min(last, 0.3 * 200**0.5)


@pytest.mark.parametrize("route", routes.ROUTES)
def test_the_rows_averages_go_through_a_checkpoint(tmp_path, route):
    models = [nn.ParameterList([torch.zeros(50, 4)]) for _ in range(2)]
    first, resumed = (MARSADMM(model.parameters()) for model in models)
    noisy_rows(first, models[0][0], range(60))
    models[1], resumed = routes.hand_over(route, (models[0], first), (models[1], resumed), tmp_path)
    for optimizer, model in zip((first, resumed), models):
        noisy_rows(optimizer, model[0], range(60, 70))
        optimizer.finalize()
    assert torch.equal(models[0][0], models[1][0])


def test_no_operator_writes_a_whole_table():
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if torch.is_tensor(result) and not (
                result.is_sparse or func.is_view or "index_copy_" in str(func)
            ):
                self.entries = max(self.entries, result.numel())
            return result

    x = table(SPHERE, 1000)
    optimizer = MARSADMM([x], penalty=L1(0.1))
    train(
        optimizer,
        lambda rows: distance(x, x.detach() + 1, rows),
        torch.randint(1000, (3, 5)),
        "plain",
    )
    with Largest() as largest:
        optimizer.step()
    assert 0 < largest.entries <= 5 * 4


@pytest.mark.parametrize(
    ("manifold", "options", "message"),
    [
        (STIEFEL, {}, "ties the rows together"),
        (SPHERE, {"penalty": L1(), "operator": FiniteDifference()}, "across rows"),
        *(
            (SPHERE, {"penalty": g}, "each row")
            for g in (NuclearNorm(), GroupLasso(dim=0), Sparsity(0.5))
        ),
    ],
)
def test_what_cannot_go_row_by_row(manifold, options, message):
    x = point(manifold, 20, 4)
    optimizer = MARSADMM([x], **options)
    before = snapshot(optimizer)
    with pytest.raises(RuntimeError, match=f"sparse gradient.*{message}"):
        train(optimizer, lambda rows: distance(x, torch.ones(20, 4), rows), torch.ones(1, 3).long())
    assert_identical(before, snapshot(optimizer))
