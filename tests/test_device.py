"""What a GPU would need, shown without one."""

from functools import partial

import geoopt
import pytest
import torch
from helpers import CANONICAL, SPHERE, STIEFEL, point, train
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.harness.meters import Traffic, count_calls, state_bytes
from marsadmm_torch import L1, MARSADMM, FiniteDifference, GroupLasso, Sparsity
from marsadmm_torch._kernels import chunks

MAKERS = {
    "defaults": partial(MARSADMM, fused=False),
    "paper": partial(MARSADMM.paper, fused=False),
    "adamw": partial(MARSADMM.adamw, fused=False),
    "momentum": lambda params, **options: MARSADMM(params, 0.1, 0.9, fused=False, **options),
}


def assorted(copies):
    manifolds = [STIEFEL, CANONICAL, SPHERE, geoopt.Euclidean()] * copies
    return [point(manifold, 9, 3) for manifold in manifolds] + [point(STIEFEL, 2, 9, 3)]


def stepping(optimizer, params, size=1.0):
    def closure():
        for param in params:
            param.grad = torch.full_like(param, size)

    return lambda: optimizer.step(closure)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("copies", [1, 3])
def test_one_host_read_a_step(kind, copies):
    params = assorted(copies)
    groups = [{"params": params[:2], "operator": torch.randn(4, 9)}, {"params": params[2:]}]
    step = stepping(MAKERS[kind](groups, penalty=L1(0.1)), params)
    step()  # the first also measures the penalties
    assert [count_calls(step)[1] for _ in range(12)] == [1] * 12


def test_constants_are_uploaded_once():
    penalty, u = GroupLasso(groups=[[0, 1]]), torch.ones(3, 2, device="meta")
    penalty.prox(u, 1.0)
    with CopiesToDevice() as watch:
        penalty.prox(u, 1.0)
    assert watch.count == 0
    with CopiesToDevice() as watch:
        GroupLasso(groups=[[0, 1]]).prox(u, 1.0)
    assert watch.count == 2


class CopiesToDevice(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.count += func is torch.ops.aten._to_copy.default and args[0].device != result.device
        return result


def test_calls_do_not_grow_with_like_shaped_parameters():
    def calls(copies):
        params = [point(STIEFEL, 9, 3) for _ in range(copies)]
        optimizer = MARSADMM(params, penalty=L1(0.1), fused=False)
        for param in params:
            param.grad = torch.randn_like(param)
        return [count_calls(optimizer.step) for _ in range(4)][-1]

    assert calls(2) == calls(50)


class OneDevice(TorchDispatchMode):
    """Fails, as CUDA does, when an operator mixes devices."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        leaves = torch.utils._pytree.tree_leaves((args, kwargs))
        devices = {t.device for t in leaves if isinstance(t, torch.Tensor) and t.ndim}
        assert len(devices) <= 1, func
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", MAKERS)
def test_state_lives_on_the_parameters_device(kind):
    params = [geoopt.ManifoldParameter(p.data.to("meta"), p.manifold) for p in assorted(2)]
    groups = [
        {"params": params[:2], "penalty": GroupLasso(groups=[[0, 1]])},
        {"params": params[2], "penalty": L1(), "operator": FiniteDifference()},
        {"params": params[3:], "penalty": L1(torch.ones(3))},
    ]
    optimizer = MAKERS[kind](groups)
    with OneDevice():
        for _ in range(3):
            stepping(optimizer, params)()
    values = [value for state in optimizer.state.values() for value in state.values()]
    assert {v.device.type for v in values if isinstance(v, torch.Tensor)} == {"meta"}


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize(("penalty", "most"), [(None, 4), (L1(0.1), 5), (Sparsity(0.5), 5.25)])
def test_the_size_of_the_state(device, kind, penalty, most):
    params = assorted(2)
    optimizer = MAKERS[kind](params, penalty=penalty)
    addresses, size = [param.data_ptr() for param in params], sum(p.nbytes for p in params)
    for step in range(12):
        stepping(optimizer, params)()
        # In their first steps, the defaults hold the previous point for a closure.
        spare = kind == "defaults" and optimizer.state[params[0]]["previous"] is not False
        assert state_bytes(optimizer) <= (most + spare) * size + 4 * len(params), step
    assert addresses == [param.data_ptr() for param in params]


@pytest.mark.parametrize("kind", MAKERS)
def test_geoopts_own_manifolds_and_a_state_dict_add_no_waits(kind):
    manifolds = [geoopt.PoincareBall(), geoopt.SphereExact(), geoopt.Scaled(SPHERE, 2.0)] * 2
    params = [geoopt.ManifoldParameter(m.projx(0.1 * torch.randn(9, 3)), m) for m in manifolds]
    optimizer = MAKERS[kind](params, penalty=L1(0.01))
    step = stepping(optimizer, params, 0.05)  # long steps would leave the manifolds
    step()
    assert [count_calls(step)[1] for _ in range(5)] == [1] * 5
    assert count_calls(optimizer.state_dict)[1] == (kind == "paper")


def test_operators_do_not_grow_with_plain_parameters_of_any_shape():
    def calls(count):
        params = [torch.nn.Parameter(torch.ones(size + 1, 3)) for size in range(count)]
        optimizer = MARSADMM.adamw(params, penalty=L1(0.1), fused=False)
        for param in params:
            param.grad = torch.randn_like(param)
        return [count_calls(optimizer.step) for _ in range(2)][-1]

    assert calls(2) == calls(50)


def test_half_precision_is_copied_a_chunk_at_a_time(fused, monkeypatch):
    monkeypatch.setattr(chunks, "_SMALLEST_CHUNK", 1)
    monkeypatch.setattr(chunks, "_LARGEST_CHUNK", 1000)
    xs = [torch.nn.Parameter(torch.ones(1000, dtype=torch.bfloat16)) for _ in range(40)]
    optimizer = MARSADMM.adamw(xs, fused=fused)
    train(optimizer, lambda _: sum(xs).sum(), range(2), "plain")
    with Traffic() as traffic:
        optimizer.step()
    assert 0 < traffic.peak < 0.3 * 4 * 40 * 1000
