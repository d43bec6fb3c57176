"""FSDP2, tensor parallelism and replicas, on gloo over loopback, against one process."""

import copy
import datetime
import math
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers import assert_identical, assert_near, orthogonality_error, train
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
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


def goes_on_like_one_process(folder, build):
    loaded, reference = resumed(folder / "saved", build), resumed(None, lambda model: model)
    fit(*loaded, range(15, 30))
    fit(*reference, range(30))
    assert_same(loaded[0], reference[0])


def replicas_stay_together():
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


def _rank(rank, ranks, folder):
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    patience = datetime.timedelta(minutes=5)
    store = f"file://{folder}/store{ranks}"
    dist.init_process_group("gloo", store, rank=rank, world_size=ranks, timeout=patience)
    mesh = init_device_mesh("cpu", (ranks,))
    if ranks == 2:
        like_one_process(partial(sharded, mesh=mesh), [CASES[0], CASES[4]])
        like_one_process(partial(tensor_parallel, mesh=mesh), [CASES[0], CASES[7]], split=False)
        a_checkpoint_resumes_exactly(mesh, folder)
        collectives_do_not_grow_with_the_layers(mesh)
        the_meta_device_keeps_the_manifolds(mesh)
        the_rest_is_refused(mesh)
        replicas_stay_together()
    elif ranks == 3:
        like_one_process(partial(sharded, mesh=mesh), CASES, steps=23)
        goes_on_like_one_process(folder, partial(sharded, mesh=mesh))
        a_nan_on_one_rank_stops_all(mesh)
    else:
        hybrid = init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicate", "shard"))
        like_one_process(partial(sharded, mesh=hybrid), [CASES[4]], steps=23)
        a_nan_on_one_rank_stops_all(hybrid)
    dist.destroy_process_group()


@pytest.fixture
def spawn(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if torch.backends.mps.is_built() else "lo")
    return lambda ranks: torch.multiprocessing.spawn(_rank, (ranks, tmp_path), nprocs=ranks)


@pytest.mark.filterwarnings("ignore:.*single process")
def test_two_ranks_then_three_then_one(double, spawn, tmp_path):
    spawn(2)
    spawn(3)
    goes_on_like_one_process(tmp_path, lambda model: model)


def test_the_hybrid_of_shards_and_replicas(spawn):
    spawn(4)
