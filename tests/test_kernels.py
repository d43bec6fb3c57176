"""The compiled kernel and torch.compile, each against the tensor kernel."""

import math

import geoopt
import pytest
import torch
from helpers import (
    CANONICAL,
    SPHERE,
    STIEFEL,
    assert_identical,
    assert_near,
    point,
    snapshot,
    train,
    twin,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from marsadmm_torch import L1, MARSADMM, GroupLasso, Sparsity
from marsadmm_torch._kernels import compiled, traced

MANIFOLDS = [STIEFEL, CANONICAL, SPHERE, geoopt.Euclidean()]
OPTIONS = [
    {},
    {"weight_decay": 0.1, "maximize": True},
    {"momentum": 0.8},
    {"lr": 0.02, "weight_decay": 0.1},
    {"lr": 0.02, "momentum": 0},
    {"lr": 0.02, "momentum": 0.9, "dampening": 0.2, "weight_decay": 0.1},
    {"lr": 0.02, "momentum": 0.9, "nesterov": True},
    "paper",
]
SMALL = st.tuples(
    st.sampled_from([(), (), (1,), (0,), (3,), (2, 2)]),
    st.integers(1, 37),
    st.sampled_from([0, 1, 6, 45]),
).map(lambda drawn: (*drawn[0], drawn[1] + drawn[2], drawn[1]))
LARGE = st.sampled_from([(1301, 19), (163, 163), (2, 419, 67), (1201, 70)])  # threads, and blocks


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def instructions(request):
    assert compiled.native, "the compiled kernel was not built"
    if compiled.configure(request.param) != request.param:
        pytest.skip("the processor lacks these instructions")
    yield request.param
    compiled.configure()
    torch.set_num_threads(1)


def run(starts, manifold, options, penalty, loop, fused):
    xs = [geoopt.ManifoldParameter(start.clone(), manifold=manifold) for start in starts]
    if options == "paper":
        optimizer, loop = MARSADMM.paper(xs, penalty, fused=fused), "closure"
    else:
        optimizer = MARSADMM(xs, penalty=penalty, fused=fused, **options)

    def loss(k):
        if options != "paper":
            optimizer.param_groups[0]["trust"] = 1.0
        return sum((3 * x + k % 2).sin().sum() / math.sqrt(x.numel() + 1) for x in xs)

    train(optimizer, loss, range(12), loop)
    return optimizer


def assert_agree(ours, theirs, tolerance):
    (params, saved), (expected_params, expected) = snapshot(ours), snapshot(theirs)
    torch.testing.assert_close(params, expected_params, atol=tolerance, rtol=0)
    torch.testing.assert_close(
        saved["state"], expected["state"], atol=tolerance, rtol=1e3 * tolerance, check_dtype=False
    )


@settings(max_examples=60)
@given(
    manifold=st.sampled_from(MANIFOLDS),
    shape=st.one_of(SMALL, SMALL, SMALL, LARGE),
    copies=st.sampled_from([1, 1, 3]),
    by_columns=st.booleans(),
    options=st.sampled_from(OPTIONS),
    penalty=st.sampled_from([None, L1(0.03), L1(0.03), Sparsity(0.3, ramp=20)]),
    loop=st.sampled_from(["plain", "closure"]),
    threads=st.integers(1, 3),
    borrow=st.booleans(),
)
def test_the_kernels_agree(
    instructions, manifold, shape, copies, by_columns, options, penalty, loop, threads, borrow
):
    torch.manual_seed(0)
    if isinstance(penalty, Sparsity) and (shape[-1] < 3 or shape[-2] < 2 * shape[-1]):
        penalty = None  # too few entries to choose among
    if manifold is SPHERE and shape[-1] == 1:
        manifold = STIEFEL  # geoopt refuses such a sphere
    starts = [manifold.projx(torch.randn(shape, dtype=torch.float64)) for _ in range(copies)]
    starts = [x.mT.contiguous().mT if by_columns else x.contiguous() for x in starts]
    if manifold is not MANIFOLDS[-1] and shape[-2:] == (1, 1):
        options = OPTIONS[5]  # the manifold is two points, and scaling would magnify pure rounding
    expected = run(starts, manifold, options, penalty, loop, fused=False)
    torch.set_num_threads(threads)
    compiled.configure(instructions, borrow)
    ours = run(starts, manifold, options, penalty, loop, fused=None)
    torch.set_num_threads(1)
    assert (
        ours.kernels() == {"compiled"} or 0 in shape or (manifold is CANONICAL and shape[-1] > 128)
    )
    assert_agree(ours, expected, 1e-9)


@pytest.mark.parametrize("manifold", MANIFOLDS)
@pytest.mark.parametrize("options", [OPTIONS[0], OPTIONS[5], "paper"])
def test_the_kernels_agree_in_float32(instructions, manifold, options):
    start = manifold.projx(torch.randn(301, 21))
    starts = [start.contiguous(), start.mT.contiguous().mT]
    ours, theirs = (run(starts, manifold, options, L1(0.03), "plain", f) for f in (None, False))
    torch.testing.assert_close(snapshot(ours)[0], snapshot(theirs)[0], atol=1e-3, rtol=0)


REPLACEMENTS = {
    "new memory": torch.clone,
    "other layout": lambda t: t.mT.contiguous().mT if t.is_contiguous() else t.contiguous(),
    "strided": lambda t: t.new_zeros(len(t), 2 * t.shape[1])[:, ::2].copy_(t),
    "offset": lambda t: t.new_zeros(t.numel() + 1)[1:].view(t.shape).copy_(t),
}


@pytest.mark.parametrize("replace", REPLACEMENTS.values(), ids=REPLACEMENTS)
@pytest.mark.parametrize("what", ["data", "grad", "force", "dual"])
def test_tensors_may_be_replaced_between_steps(double, what, replace):
    xs = [point(STIEFEL, 9, 4)]
    xs.append(twin(xs[0]))
    for x, disturbed in zip(xs, (False, True)):
        optimizer = MARSADMM([x], penalty=L1(0.1))
        for step in range(9):
            x.grad = x.detach().cos()
            if disturbed and step % 3 == 2 and what in ("data", "grad"):
                setattr(x, what, replace(getattr(x, what)))
            elif disturbed and step % 3 == 2:
                optimizer.state[x][what] = replace(optimizer.state[x][what])
            optimizer.step()
    assert_near(*xs, 1e-12)


def test_a_new_dtype_is_followed_and_a_wrong_size_refused():
    x = point(STIEFEL, 9, 4)
    optimizer = MARSADMM([x], penalty=L1(0.1))
    for dtype in (torch.float32, torch.float64, torch.float32):
        x.data, x.grad = x.data.to(dtype), None
        train(optimizer, lambda _: x.sum(), range(3), "plain")
        assert optimizer.dual(x).dtype == dtype and STIEFEL.check_point_on_manifold(x)
    optimizer.state[x]["squares"] = torch.ones(3)
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=r"squares has shape \(3,\)"):
        optimizer.step()
    assert_identical(before, snapshot(optimizer))


def test_autograd_catches_a_stale_graph():
    x = point(SPHERE, 5)
    optimizer = MARSADMM([x])
    train(optimizer, lambda _: x.sum(), range(3), "plain")
    stale = x.square().sum()
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_a_nan_in_a_later_group_leaves_the_earlier_ones():
    xs = [point(SPHERE, 5), point(STIEFEL, 5, 2)]
    optimizer = MARSADMM([{"params": x} for x in xs], penalty=L1(0.1))
    train(optimizer, lambda _: sum(x.sum() for x in xs), range(3), "plain")
    before, xs[1].grad[-1, -1] = snapshot(optimizer), math.nan
    with pytest.raises(FloatingPointError, match="group 1"):
        optimizer.step()
    assert_identical(before, snapshot(optimizer))


def test_without_the_extension_it_says_so_once(monkeypatch):
    monkeypatch.setattr(compiled, "native", None)
    x = point(SPHERE, 5)
    optimizer = MARSADMM([x])
    with pytest.warns(UserWarning, match="slower path") as found:
        train(optimizer, lambda _: x.sum(), range(3))
    assert len(found) == 1 and optimizer.kernels() == {"tensor"}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_inductor_compiles_once_and_agrees(double):
    start = [STIEFEL.random(12, 3).detach().contiguous()]
    expected = run(start, STIEFEL, {}, GroupLasso(0.03), "plain", fused=False)
    torch._dynamo.reset()
    torch._dynamo.utils.counters.clear()
    ours = run(start, STIEFEL, {}, GroupLasso(0.03), "plain", fused=True)
    assert ours.kernels() == {"torch.compile"} and not traced._failed
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == 1
    assert_agree(ours, expected, 1e-9)


def test_a_failing_compiler_warns_and_the_step_runs(double, monkeypatch):
    def broken():
        raise RuntimeError("no compiler")

    monkeypatch.setattr(traced, "_compiled", broken)
    monkeypatch.setattr(traced, "_failed", False)
    start = [STIEFEL.random(12, 3).detach()]
    with pytest.warns(UserWarning, match="runs eagerly: no compiler") as found:
        ours = run(start, STIEFEL, {}, GroupLasso(0.03), "plain", fused=True)
    assert len(found) == 1
    assert_agree(ours, run(start, STIEFEL, {}, GroupLasso(0.03), "plain", fused=False), 1e-9)
