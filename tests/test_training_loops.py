"""The things that real training loops do."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import geoopt
import numpy as np
import pytest
import torch
from helpers import (
    SPHERE,
    STIEFEL,
    assert_identical,
    assert_near,
    closure_of,
    minibatches,
    orthogonality_error,
    pca_loss,
    point,
    samples,
    snapshot,
    take_step,
    train,
    twin,
)
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

from marsadmm_torch import L1, MARSADMM
from marsadmm_torch._runtime.precision import exact_maths


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.W = point(STIEFEL, 8, 4)
        self.head = nn.Sequential(nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 1))

    def forward(self, batch):
        return (self.head(batch @ self.W)[:, 0] - batch[:, 0]).square().mean()


def optimizer_for(net, **options):
    groups = [{"params": [net.W], "penalty": L1(0.01)}, {"params": net.head.parameters()}]
    return MARSADMM(groups, **options)


def test_both_evaluations_see_the_same_random_numbers(device):
    def draw():
        mask = nn.functional.dropout(torch.ones(20))
        return [*mask.tolist(), random.random(), np.random.rand()]

    def seed():
        torch.manual_seed(1), random.seed(1), np.random.seed(1)

    x, seen = point(SPHERE, 5), []
    seed()
    train(MARSADMM([x]), lambda _: seen.append(draw()) or x.sum(), range(3))
    after = draw()
    seed()
    first, second, third, fourth = (draw() for _ in range(4))
    assert seen == [first, second, second, third, third] and after == fourth


def test_returns_the_loss_and_leaves_the_gradient_of_the_current_point(device):
    x, data = point(STIEFEL, 8, 2), samples(20, 8)
    optimizer = MARSADMM([x], weight_decay=0.1, penalty=L1(0.1))
    for _ in range(3):
        here = twin(x)
        expected = pca_loss(here, data)
        expected.backward()
        assert take_step(optimizer, lambda: pca_loss(x, data)) == expected
        assert torch.equal(x.grad, here.grad)


@pytest.mark.parametrize("how", ["found", "given", "compiled module", "compiled function"])
def test_batch_norm_is_updated_once_from_the_current_point(device, how):
    net = call = Net()
    if how.startswith("compiled"):
        call = torch.compile(
            net if "module" in how else net.forward, backend="aot_eager", fullgraph=True
        )
    optimizer = optimizer_for(net, model=net if how in ("given", "compiled function") else None)
    for batch in minibatches(samples(50, 8), 10, 5):
        expected = copy.deepcopy(net)
        expected(batch)
        take_step(optimizer, lambda batch=batch: call(batch))
        optimizer.kkt(closure_of(optimizer, lambda batch=batch: call(batch)))
        for ours, theirs in zip(net.buffers(), expected.buffers()):
            assert_near(ours, theirs, 1e-6)


@pytest.mark.parametrize("loop", ["closure", "plain"])
@pytest.mark.filterwarnings("ignore:the gradients are clipped")
def test_ways_of_writing_the_same_step_agree(double, loop):
    start, batches = point(STIEFEL, 8, 3), minibatches(samples(100, 8), 12, 30)

    def run(x, parts=1, set_to_none=True, listed=1):
        optimizer = MARSADMM([x] * listed, penalty=L1(0.1))
        for batch in batches:

            def closure(batch=batch):
                optimizer.zero_grad(set_to_none)
                for part in batch.chunk(parts):
                    (pca_loss(x, part) / parts).backward()
                nn.utils.clip_grad_norm_([x], 10.0)

            optimizer.step(closure if loop == "closure" else closure())
        return x

    strided = torch.zeros(8, 6)[:, ::2].copy_(start.detach())
    expected = run(twin(start))
    assert_near(run(twin(start), parts=3), expected, 1e-9)
    assert_near(run(twin(start), set_to_none=False), expected, 1e-9)
    assert_near(run(geoopt.ManifoldParameter(strided, STIEFEL)), expected, 1e-9)
    with pytest.warns(UserWarning, match="duplicate"):
        assert_near(run(twin(start), listed=2), expected, 1e-9)


def test_accumulating_outside_the_closure_falls_back_on_one_gradient(double):
    xs, batches = [point(STIEFEL, 8, 3)], minibatches(samples(100, 8), 12, 30)
    xs.append(twin(xs[0]))
    for x, with_closure in zip(xs, (True, False)):
        optimizer = MARSADMM([x], lr=0.01, penalty=L1(0.1))
        for first, last in (batch.chunk(2) for batch in batches):
            optimizer.zero_grad()
            pca_loss(x, first).backward()

            def closure(x=x, last=last):
                pca_loss(x, last).backward()

            optimizer.step(closure if with_closure else closure())
    assert_near(*xs, 1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 600),
        lambda optimizer: lr_scheduler.StepLR(optimizer, 150, 0.5),
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 1.0, 601),
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 1.0, 601, cycle_momentum=False),
    ],
)
def test_schedulers(device, make):
    net, data = Net(), samples(64, 8)
    optimizer, first = optimizer_for(net), net(data)
    scheduler = make(optimizer)
    for _ in range(600):
        take_step(optimizer, lambda: net(data))
        scheduler.step()
    assert net(data) < 0.05 * first and optimizer.param_groups[0]["lr"] < 0.1


@pytest.mark.parametrize("make", [MARSADMM, MARSADMM.paper])
def test_frozen_idle_and_late_parameters(device, make):
    active, frozen, idle, late = xs = [point(SPHERE, 5) for _ in range(4)]
    frozen.requires_grad_(False)
    optimizer = make(xs[:3], penalty=L1(0.01))
    train(optimizer, lambda _: (active + idle) @ frozen, range(3))
    before = [x.detach().clone() for x in xs]
    optimizer.add_param_group({"params": late})
    train(optimizer, lambda _: (active + late) @ frozen, range(5))
    assert [torch.equal(x, old) for x, old in zip(xs, before)] == [False, True, True, False]
    assert late @ frozen < before[3] @ frozen and frozen not in optimizer.state


def test_global_step_hooks_and_the_profiler_see_the_step():
    x, calls = point(SPHERE, 5), []
    optimizer = MARSADMM([x])
    with register_optimizer_step_post_hook(lambda *_: calls.append(None)):
        train(optimizer, lambda _: x.sum(), range(2))
    with torch.profiler.profile() as recording:
        optimizer.step()
    assert len(calls) == 2 and any("MARSADMM.step" in e.name for e in recording.events())


@pytest.mark.parametrize("options", [{}, {"lr": 0.1}, {"lr": 0.1, "momentum": 0.9}, None])
def test_maximize_equals_a_negated_loss(fused, options):
    xs, data = [point(STIEFEL, 8, 3)], samples(20, 8)
    xs.append(twin(xs[0]))
    for x, sign in zip(xs, (1, -1)):
        make = MARSADMM.paper if options is None else partial(MARSADMM, weight_decay=0.1, **options)
        optimizer = make([x], penalty=L1(0.1), maximize=sign < 0, fused=fused)
        train(optimizer, lambda z, x=x, sign=sign: sign * pca_loss(x, z), [data] * 20)
    assert_near(*xs, 1e-5)


@pytest.mark.parametrize(
    ("limit", "weight", "warnings_expected"), [(1, 0.1, 1), (1, 0, 0), (1e3, 0.1, 0)]
)
def test_constant_clipping_warns_once(recwarn, limit, weight, warnings_expected):
    x = point(STIEFEL, 8, 3)
    optimizer = MARSADMM([x], penalty=L1(weight))
    for batch in minibatches(samples(100, 8), 10, 100):
        closure_of(optimizer, lambda batch=batch: pca_loss(x, batch))()
        nn.utils.clip_grad_norm_([x], limit)
        optimizer.step()
    assert sum("clipped to norm 1 " in str(w.message) for w in recwarn) == warnings_expected


def test_threads_that_overlap_leave_the_precision_as_it_was():
    first, second = exact_maths(), exact_maths()
    torch.set_float32_matmul_precision("high")
    try:
        with ThreadPoolExecutor(1) as other, torch.autocast("cpu"):
            first.__enter__()
            other.submit(second.__enter__).result()
            first.__exit__()
            assert torch.get_float32_matmul_precision() == "highest"
            other.submit(second.__exit__).result()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_step_hooks_run_once():
    x, calls = point(SPHERE, 5), []
    optimizer = MARSADMM([x])
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    train(optimizer, lambda _: x.sum(), range(2))
    assert calls == ["before", "after"] * 2


def test_grad_scaler_skips_overflows_and_otherwise_changes_nothing(device):
    nets, batches = [Net()], minibatches(samples(50, 8), 10, 12)
    nets.append(copy.deepcopy(nets[0]))
    scaled, plain = map(optimizer_for, nets)
    scaler = torch.amp.GradScaler(device, init_scale=16)
    for index, batch in enumerate(batches):
        scaled.zero_grad()
        scaler.scale(nets[0](batch) * (torch.inf if index == 5 else 1)).backward()
        scaler.step(scaled)
        scaler.update()
    train(plain, nets[1], batches[:5] + batches[6:], "plain")
    assert_identical(snapshot(scaled), snapshot(plain))


@pytest.mark.parametrize("lowered", ["autocast", "overall", "backend"])
def test_the_steps_own_maths_is_not_lowered(device, lowered):
    matmul, seen = torch.backends.mkldnn.matmul, set()

    class Watching(L1):
        def prox(self, u, step):
            seen.add(matmul.fp32_precision == "bf16" or torch.is_autocast_enabled(device))
            return super().prox(u, step)

    def run():
        torch.manual_seed(0)
        x = point(STIEFEL, 64, 32)
        yield
        optimizer = MARSADMM([x], penalty=Watching(0.1))
        train(optimizer, lambda _: x.sin().sum(), range(5))
        optimizer.finalize()
        yield x

    (_, expected), low = run(), run()
    next(low)
    try:
        if lowered == "overall":
            torch.set_float32_matmul_precision("medium")
        elif lowered == "backend":
            matmul.fp32_precision = "bf16"
        with torch.autocast(device, torch.bfloat16, enabled=lowered == "autocast"):
            assert torch.equal(next(low), expected) and seen == {False}
        assert (matmul.fp32_precision == "bf16") == (lowered != "autocast")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_autocast_does_not_reuse_the_previous_points_weights(device):
    x, data = point(STIEFEL, 8, 2), samples(20, 8)
    optimizer = MARSADMM([x])
    with torch.autocast(device, torch.bfloat16):
        for _ in range(3):
            expected = pca_loss(x.detach().clone(), data)
            assert take_step(optimizer, lambda: pca_loss(x, data)) == expected


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("loop", ["closure", "plain"])
def test_half_precision_keeps_float32_state_and_small_steps(device, dtype, loop):
    x = geoopt.ManifoldParameter(STIEFEL.random(8, 2).data.to(dtype), STIEFEL)
    w, data = nn.Parameter(torch.ones(3, dtype=dtype)), samples(50, 8)
    optimizer = MARSADMM([{"params": x, "penalty": L1(0.01)}, {"params": w, "lr": 1e-4}])
    train(optimizer, lambda _: pca_loss(x.float(), data) + w.sum(), range(500), loop)
    best = -torch.linalg.eigvalsh((data.T @ data).cpu() / 50)[-2:].sum()
    assert pca_loss(x.float(), data) < 0.98 * best and orthogonality_error(x) < 0.01
    assert_near(w.float(), torch.full((3,), 0.95), 0.004)
    tensors = [v for s in optimizer.state.values() for v in s.values() if torch.is_tensor(v)]
    assert {tensor.dtype for tensor in tensors} == {torch.float32}
    nn.init.zeros_(w)  # the float32 copy must notice
    take_step(optimizer, lambda: w.sum(), loop)
    assert w.abs().max() < 1e-3


def test_the_summary():
    net = Net()
    optimizer = optimizer_for(net)
    assert optimizer.summary()["0.0"].step_size is None
    train(optimizer, net, minibatches(samples(50, 8), 10, 3))
    net.W.data[:2] = 0
    summary = optimizer.summary(net)
    assert list(summary) == [name for name, _ in net.named_parameters()]
    row = summary["W"]
    assert (row.manifold, row.kernel, row.zeros) == ("Stiefel", "compiled", 0.25)
    assert row.step_size == optimizer.param_groups[0]["step_size"]
    assert row.distance == pytest.approx(orthogonality_error(net.W), abs=1e-6)
    assert str(summary).splitlines()[1].split()[:3] == ["W", "Stiefel", "compiled"]
