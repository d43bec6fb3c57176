"""FSDP2, tensor parallelism and replicas, on gloo over loopback, against one process."""

import copy
import math
from functools import partial
from unittest import mock

import pytest
import routes
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers import assert_identical, assert_near, orthogonality_error, train
from ranks import on_ranks
from torch import nn
from torch.distributed.algorithms.join import Join
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial
from torch.distributed.tensor.debug import CommDebugMode
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import marsadmm_torch as m
from marsadmm_torch import MARSADMM, orthogonal, unit_norm

MAKERS = {
    "defaults": MARSADMM,
    "adamw": partial(MARSADMM.adamw, lr=0.01),
    "lr": partial(MARSADMM, lr=0.02),
    "momentum": partial(MARSADMM, lr=0.02, momentum=0.8),
}
CASES = [
    *((kind, m.L1(0.01), "plain") for kind in MAKERS),
    *((kind, m.Sparsity(0.5, ramp=20, shared=True), "plain") for kind in ("defaults", "adamw")),
    ("defaults", None, "closure"),
    ("defaults", m.Sparsity(0.5, ramp=20), "plain"),
    ("momentum", m.Sparsity(0.4, dim=0, ramp=20), "plain"),
    ("defaults", m.GroupSparsity(0.1, ramp=20, shared=True), "plain"),
    ("defaults", [m.GroupLasso(0.01, dim=0), m.GroupLasso(0.01)], "plain"),
    ("adamw", [m.ElasticNet(0.01, 0.01), m.Box(-0.95, 0.95)], "plain"),
    ("defaults", m.Box(-0.95, 0.95), "plain"),
]


def network():
    """Cut along the long and the short side, along and across unit vectors, and into nothing."""
    torch.manual_seed(0)
    layers = [
        orthogonal(nn.Linear(6, 11)),
        orthogonal(nn.Linear(11, 5)),
        unit_norm(nn.Linear(5, 7)),
        unit_norm(nn.Linear(7, 8), dim=0),
        nn.Linear(8, 2),
    ]
    return nn.Sequential(*(part for layer in layers for part in (layer, nn.Tanh())))


def sharded(model, mesh):
    for layer in model[::2]:
        fully_shard(layer, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def optimizer_for(model, kind="defaults", penalty=None, **options):
    groups = [{"params": [layer.weight for layer in model[::2]], "penalty": penalty}]
    return MAKERS[kind]([*groups, {"params": [layer.bias for layer in model[::2]]}], **options)


def fit(model, optimizer, steps, loop="plain", split=False):
    def loss(step):
        batch = torch.randn(12, 6, generator=torch.Generator().manual_seed(step))
        batch = batch.chunk(dist.get_world_size())[dist.get_rank()] if split else batch
        return (model(batch) - batch[:, :2].sin()).square().mean()

    train(optimizer, loss, steps, loop)


def values(model):
    return [p.full_tensor() if isinstance(p, DTensor) else p.detach() for p in model.parameters()]


def assert_same(model, reference):
    for ours, expected in zip(values(model), values(reference), strict=True):
        assert_near(ours, expected, 1e-8)
        assert torch.equal(ours == 0, expected == 0)


def like_one_process(build, cases, split=True, steps=36):
    for kind, penalty, loop in cases:
        models = build(network()), network()
        pair = [optimizer_for(own, kind, penalty, replicated=False) for own in models]
        for model, optimizer, own_split in zip(models, pair, (split, False)):
            fit(model, optimizer, range(steps), loop, own_split)
        assert pair[0].kkt() == pytest.approx(pair[1].kkt(), abs=1e-6), (kind, penalty)
        for act in (MARSADMM.eval, MARSADMM.train, MARSADMM.finalize):
            list(map(act, pair))
            assert_same(*models)
        for param, state in pair[0].state.items():
            for value in filter(torch.is_tensor, state.values()):
                assert getattr(value, "placements", 0) == getattr(param, "placements", 0)


def a_nan_on_one_rank_stops_all(mesh):
    for skip in (False, True):
        model = sharded(network(), mesh)
        optimizer = optimizer_for(model, skip_nonfinite=skip)
        fit(model, optimizer, range(2))
        before = values(model)
        if dist.get_rank() == 1:
            model[0].weight.grad.to_local()[0, 0] = math.nan
        if skip:
            optimizer.step()
        else:
            with pytest.raises(FloatingPointError, match="infinite gradient"):
                optimizer.step()
        assert_identical(before, values(model))


def the_rest_is_refused(mesh):
    model = sharded(network(), mesh)
    for options, message in [
        ({"penalty": m.NuclearNorm()}, "NuclearNorm"),
        ({"penalty": m.L1(), "operator": m.FiniteDifference()}, "an operator"),
    ]:
        with pytest.raises(TypeError, match=message):
            MARSADMM([model[0].weight], **options)
    with pytest.raises(TypeError, match="paper"):
        MARSADMM.paper(model.parameters())
    with pytest.raises(TypeError, match="Partial"):
        MARSADMM([nn.Parameter(DTensor.from_local(torch.ones(3), mesh, [Partial()]))])


def the_meta_device_keeps_the_manifolds(mesh):
    with torch.device("meta"):
        model = network()
    sharded(model, mesh).to_empty(device="cpu")
    for param in model.parameters():
        param.detach().to_local().normal_()
    optimizer = optimizer_for(model)
    optimizer.stabilize()
    fit(model, optimizer, range(3))
    assert orthogonality_error(model[0].weight.full_tensor()) < 1e-12
    assert [row.kernel for row in optimizer.summary().values()][:5] == [
        *("tensor", "tensor", "compiled", "tensor", "compiled")
    ]


def collectives_do_not_grow_with_the_layers(mesh):
    def collectives(depth, constrain):
        model = fully_shard(
            nn.Sequential(*(constrain(nn.Linear(6, 6)) for _ in range(depth))), mesh=mesh
        )
        optimizer = MARSADMM(model.parameters(), penalty=m.L1(0.01))
        fit_once = partial(
            train, optimizer, lambda _: model(torch.ones(6)).sum(), range(1), "plain"
        )
        fit_once()
        with CommDebugMode() as counter:
            optimizer.step()
        return counter.get_total_counts()

    assert collectives(5, lambda layer: layer) == 1
    assert collectives(2, orthogonal) == collectives(7, orthogonal) <= 8


def checkpoint(model, optimizer):
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer)))


def resumed(folder, build):
    model = build(network())
    optimizer = optimizer_for(model, penalty=m.Sparsity(0.5, ramp=20), replicated=False)
    if folder:
        dcp.load(found := checkpoint(model, optimizer), checkpoint_id=folder)
        set_state_dict(
            model, optimizer, model_state_dict=found["model"], optim_state_dict=found["optimizer"]
        )
    return model, optimizer


def a_checkpoint_resumes_exactly(mesh, folder):
    model, optimizer = resumed(None, partial(sharded, mesh=mesh))
    fit(model, optimizer, range(15))
    dcp.save(checkpoint(model, optimizer), checkpoint_id=folder / "saved")
    again = resumed(folder / "saved", partial(sharded, mesh=mesh))
    for own in ((model, optimizer), again):
        fit(*own, range(15, 30))
    assert_identical(values(model), values(again[0]))


def every_route_resumes_after_eval(mesh, folder):
    def build():
        model = sharded(network(), mesh)
        return model, optimizer_for(model, penalty=m.L1(0.01))

    for route in routes.OPTIONS:
        run, again = build(), build()
        fit(*run, range(15))
        run[1].eval()
        if route in ("folder", "flattened"):
            routes.hand_over(route, run, again, folder)
        else:
            saved = routes.state_of(route, *run)
            is_empty = route == "broadcast" and dist.get_rank()
            routes.put(route, *again, {"model": {}, "optimizer": {}} if is_empty else saved)
        for own in (run, again):
            own[1].train()
            fit(*own, range(15, 20))
        assert_identical(values(run[0]), values(again[0]))


def a_closure_chooses_alike_on_all_ranks(mesh):
    """Rank 1 alone would take the last weights, and the mean over the ranks takes the average."""
    zero = partial(ZeroRedundancyOptimizer, optimizer_class=MARSADMM)
    fit(
        reference := network(),
        plain := MARSADMM(reference.parameters(), replicated=False),
        range(9),
    )
    last = copy.deepcopy(reference)
    batch = torch.ones(6)
    plain.finalize(lambda: -(reference(batch) - last(batch)).norm())
    assert not torch.equal(reference[8].weight, last[8].weight)
    for wrap, make in (
        (partial(sharded, mesh=mesh), MARSADMM),
        (DistributedDataParallel, partial(MARSADMM, replicated=True)),
        (DistributedDataParallel, zero),
    ):
        model = wrap(network())
        fit(model, optimizer := make(model.parameters()), range(9))
        getattr(optimizer, "optim", optimizer).finalize(
            lambda model=model: (3 * dist.get_rank() - 2) * (model(batch) - last(batch)).norm()
        )
        assert_same(model, reference)


def goes_on_like_one_process(folder, build):
    loaded, reference = resumed(folder / "saved", build), resumed(None, lambda model: model)
    fit(*loaded, range(15, 30))
    fit(*reference, range(30))
    assert_same(loaded[0], reference[0])


def replicas_stay_together(_):
    """Noise on one rank's weights stands in for another processor's rounding."""
    for replicated in (True, False):
        model = network()
        wrapper = DistributedDataParallel(model)
        optimizer = optimizer_for(model, penalty=m.Sparsity(0.5, ramp=50), replicated=replicated)
        for step in range(105):
            fit(wrapper, optimizer, [step], split=True)
            model[8].weight.data *= 1 + 1e-7 * dist.get_rank()
        first = copy.deepcopy(model[8].weight.data)
        dist.broadcast(first, 0)
        drift = float((model[8].weight.data - first).norm() / first.norm())
        assert not dist.get_rank() or (drift < 1e-6) == replicated
        optimizer.finalize()
        everyone = [None] * dist.get_world_size()
        dist.all_gather_object(everyone, values(model))
        assert all(map(torch.equal, *everyone)) == replicated

    model = network()
    with pytest.warns(UserWarning, match="replicated=True") as found:  # and no rank waits
        fit(model, optimizer_for(model), range(2 + dist.get_rank()))
    assert len(found) == 1


def tensor_parallel(model, mesh):
    return parallelize_module(model, mesh, {"6": ColwiseParallel(), "8": RowwiseParallel()})


def on_mesh(function, shape, *arguments):
    names = ("replicate", "shard") if len(shape) > 1 else None
    function(init_device_mesh("cpu", shape, mesh_dim_names=names), *arguments)


def run(function, *arguments, shape=(2,)):
    on_ranks(on_mesh, function, shape, *arguments, size=math.prod(shape))


def shards_equal_one_process(mesh, cases, steps):
    like_one_process(partial(sharded, mesh=mesh), cases, steps=steps)


def tensor_parallelism_equals_one_process(mesh):
    like_one_process(partial(tensor_parallel, mesh=mesh), [CASES[0], CASES[7]], split=False)


def a_rotation_and_an_empty_shard_with_a_count(mesh):
    ends = []
    for is_sharded in (True, False):
        torch.manual_seed(0)
        model = nn.Sequential(orthogonal(nn.Linear(6, 6)), nn.Linear(6, 8), nn.Linear(8, 1))
        model[2].weight.data[0, 0] = 0
        model = fully_shard(model, mesh=mesh) if is_sharded else model
        counted = [layer.weight for layer in model[1:]]
        penalties = [m.KeepZeros(), m.Sparsity(0.5, ramp=20)]
        groups = [{"params": counted, "penalty": penalties[1]}, {"params": model[0].parameters()}]
        optimizer = MARSADMM([*groups, {"params": model[1].bias, "penalty": penalties[0]}])
        fit(model, optimizer, range(23))
        optimizer.finalize()
        ends.append(model)
    assert_same(*ends)


def a_validation_leaves_no_stale_weights(mesh):
    models = fully_shard(network(), mesh=mesh), network()
    pair = [optimizer_for(model, penalty=m.L1(0.01), replicated=False) for model in models]
    for model, optimizer in zip(models, pair):
        fit(model, optimizer, range(12))
    for act in (MARSADMM.eval, MARSADMM.train, MARSADMM.finalize):
        with torch.no_grad():
            for model, optimizer in zip(models, pair):
                model(torch.ones(6))
                act(optimizer)
            assert_near(*(model(torch.ones(6)) for model in models), 1e-8)


def weights_that_one_rank_changes_stay(mesh):
    model = sharded(network(), mesh)
    optimizer = optimizer_for(model, penalty=m.L1(0.01))
    fit(model, optimizer, range(12))
    optimizer.eval()
    model[8].weight.detach().to_local().add_(dist.get_rank())
    before = values(model)[8]
    optimizer.train()
    assert torch.equal(values(model)[8], before)


def a_closure_may_finish_an_accumulation(mesh):
    for sync in (True, False):
        models = fully_shard(network(), mesh=mesh), network()
        for model in models:
            optimizer = optimizer_for(model, replicated=False)

            def backward(half, sync, model=model):
                getattr(model, "set_requires_gradient_sync", bool)(sync)
                (loss := model(half).square().mean()).backward()
                return loss

            for first, last in torch.arange(576.0).sin().view(12, 2, 4, 6):
                optimizer.zero_grad()
                backward(first, sync)
                optimizer.step(partial(backward, last, True))
        assert_same(*models)


def a_shared_count_gathers_no_zeros(mesh):
    model = fully_shard(nn.Sequential(*(nn.Linear(64, 64, False) for _ in range(16))), mesh=mesh)
    optimizer = MARSADMM.adamw(model.parameters(), penalty=m.Sparsity(0.9, ramp=20, shared=True))
    train(optimizer, lambda _: model(torch.ones(64)).sum(), range(22), "plain")
    with mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather:
        optimizer.finalize()
    assert 0 < max(len(call.args[1]) for call in gather.call_args_list) < 0.1 * 8 * 64**2
    assert sum(int((own == 0).sum()) for own in values(model)) == round(0.9 * 16 * 64**2)


def join_is_refused_at_the_first_step(_):
    wrapper = DistributedDataParallel(model := network())
    before = copy.deepcopy(values(model))
    with pytest.raises(RuntimeError, match="Join"), Join([wrapper]):
        fit(wrapper, optimizer_for(model, replicated=True), range(1 + dist.get_rank()))
    assert_identical(before, values(model))


def zero_ignores_replicated_and_shares_a_nan(_):
    models = nn.Linear(6, 2), nn.Linear(6, 2)
    models[1].load_state_dict(models[0].state_dict())
    zero = ZeroRedundancyOptimizer(models[0].parameters(), MARSADMM, replicated=True)
    for model, optimizer in zip(models, (zero, MARSADMM(models[1].parameters(), replicated=False))):
        fit(model, optimizer, range(103))
    assert_same(*models)
    models[0].bias.grad[0] = math.nan
    with pytest.raises(FloatingPointError, match="NaN"):
        zero.step()
    assert_same(*models)


@pytest.mark.parametrize(
    "check",
    [
        tensor_parallelism_equals_one_process,
        collectives_do_not_grow_with_the_layers,
        the_meta_device_keeps_the_manifolds,
        the_rest_is_refused,
        replicas_stay_together,
        a_nan_on_one_rank_stops_all,
        a_rotation_and_an_empty_shard_with_a_count,
        a_validation_leaves_no_stale_weights,
        weights_that_one_rank_changes_stay,
        a_closure_may_finish_an_accumulation,
        a_shared_count_gathers_no_zeros,
        join_is_refused_at_the_first_step,
        zero_ignores_replicated_and_shares_a_nan,
        a_closure_chooses_alike_on_all_ranks,
    ],
)
def test_on_two_ranks(check):
    run(check)


def test_three_uneven_shards_equal_one_process():
    run(shards_equal_one_process, CASES, 13, shape=(3,))


def test_shards_equal_one_process_after_the_early_reviews():
    run(shards_equal_one_process, [CASES[0], CASES[4]], 36)


def test_the_hybrid_of_shards_and_replicas():
    run(shards_equal_one_process, [CASES[4]], 13, shape=(2, 2))
    run(a_nan_on_one_rank_stops_all, shape=(2, 2))


def test_every_route_on_two_ranks(tmp_path):
    run(every_route_resumes_after_eval, tmp_path)


def goes_on_when_sharded(mesh, folder):
    goes_on_like_one_process(folder, partial(sharded, mesh=mesh))


@pytest.mark.filterwarnings("ignore:.*single process")
def test_a_checkpoint_of_two_ranks_resumes_on_two_three_and_one(double_on_cpu, tmp_path):
    run(a_checkpoint_resumes_exactly, tmp_path)
    run(goes_on_when_sharded, tmp_path, shape=(3,))
    goes_on_like_one_process(tmp_path, lambda model: model)
