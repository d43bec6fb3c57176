"""The compiled kernel and torch.compile, each against the tensor kernel."""

import ctypes
import faulthandler
import gc
import math
import operator
import os
import re
import signal
import subprocess
import sys
import weakref
from functools import partial
from pathlib import Path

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

from marsadmm_torch import L1, MARSADMM, Box, FiniteDifference, GroupLasso, Sparsity, unit_norm
from marsadmm_torch._geometry.stiefel import _NEWTON_SCHULZ, Stiefel
from marsadmm_torch._kernels import chunks, compiled, iterate, tensor, traced
from marsadmm_torch._step import update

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
    {"adamw": True, "lr": 0.02, "weight_decay": 0.3},
    {"weight_decay": 0.3, "decoupled_weight_decay": True},
    {"lr": 0.02, "momentum": 0.9, "weight_decay": 0.3, "decoupled_weight_decay": True},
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


def run(starts, manifold, options, penalty, loop, fused, steps=12):
    xs = [geoopt.ManifoldParameter(start.clone(), manifold=manifold) for start in starts]
    if options == "paper":
        optimizer, loop = MARSADMM.paper(xs, penalty, fused=fused), "closure"
    else:
        options = dict(options)
        make = MARSADMM.adamw if options.pop("adamw", False) else MARSADMM
        optimizer = make(xs, penalty=penalty, fused=fused, **options)

    def loss(k):
        if options != "paper":
            optimizer.param_groups[0]["trust"] = 1.0
        return sum((3 * x + k % 2).sin().sum() / math.sqrt(x.numel() + 1) for x in xs)

    train(optimizer, loss, range(steps), loop)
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


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("options", [OPTIONS[index] for index in (1, 8, 9)])
@pytest.mark.parametrize("curvature", [-9.0, 0.0, 0.5])
def test_the_kernels_agree_on_balls(double_on_cpu, instructions, curvature, options, by_columns):
    ball = geoopt.Stereographic(curvature)
    starts = [ball.projx(0.1 * torch.randn(shape)).detach() for shape in ((37, 5), (2, 3, 19))]
    starts = [x.mT.contiguous().mT if by_columns else x for x in starts]
    ours, theirs = (run(starts, ball, options, None, "closure", f, 40) for f in (None, False))
    assert ours.kernels() == {"compiled"}
    assert_agree(ours, theirs, 1e-7)


TERMS = {
    "L1": lambda: {"penalty": L1(0.03)},
    "a list of one": lambda: {"penalty": [L1(0.03)]},
    "groups": lambda: {"penalty": GroupLasso(0.05)},
    "bounds": lambda: {"penalty": [L1(0.03), Box(-0.4, 0.5)]},
    "differences": lambda: {"penalty": L1(0.03), "operator": FiniteDifference()},
    "three": lambda: {
        "penalty": [Sparsity(0.3, ramp=20), Box(-0.1, 0.1), L1(0.02)],
        "operator": [None, torch.ones(1, 12), lambda x: x @ x.T],
    },
}


def change(group, step):
    """Something else at every third step."""
    penalties = group["penalty"] if isinstance(group["penalty"], list) else [group["penalty"]]
    weighted = next(own for own in penalties if hasattr(own, "weight"))
    match step:
        case 3:
            weighted.weight *= 5
        case 6:
            group["penalty_weight"] = 0.3
        case 9:
            group["lr"] *= 0.5
        case 12:
            group["weight_decay"], group["maximize"] = 0.2, not group["maximize"]
        case 15:
            weighted.weight = 0.0


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("options", [OPTIONS[index] for index in (0, 3, 5, 8)])
@pytest.mark.parametrize("manifold", [STIEFEL, SPHERE, geoopt.Euclidean()])
def test_the_kernels_agree_while_settings_change(double_on_cpu, manifold, options, terms):
    start = manifold.projx(torch.randn(12, 3))

    def changing(fused, change):
        x = geoopt.ManifoldParameter(start.clone(), manifold)
        make = MARSADMM.adamw if "adamw" in options else MARSADMM
        own = {key: value for key, value in options.items() if key != "adamw"}
        optimizer, points = make([x], fused=fused, **own, **TERMS[terms]()), []
        for step in range(18):
            change(optimizer.param_groups[0], step)
            x.grad = (3 * x.detach() + step % 2).cos() / 6
            optimizer.step()
            points.append(x.detach().clone())
        return optimizer, points

    ours, points = changing(None, change)
    assert_agree(ours, changing(False, change)[0], 1e-8)
    assert ours.kernels() == {"compiled"} or "momentum" in options
    assert not torch.equal(points[3], changing(None, lambda *_: None)[1][3])


@pytest.mark.parametrize("manifold", MANIFOLDS)
@pytest.mark.parametrize("options", [OPTIONS[0], OPTIONS[5], "paper", OPTIONS[8]])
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
    assert len({(str(w.message), w.lineno) for w in found}) == 1 and optimizer.kernels() == {
        "tensor"
    }


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("manifold", [STIEFEL, geoopt.Euclidean()])
def test_inductor_compiles_once_and_agrees(double, manifold):
    start = [STIEFEL.random(12, 3).detach().contiguous()]
    penalty = GroupLasso(0.03) if manifold is STIEFEL else L1(torch.full((3,), 1.0))
    expected = run(start, manifold, {}, penalty, "plain", fused=False)
    torch._dynamo.reset()
    torch._dynamo.utils.counters.clear()
    ours = run(start, manifold, {}, penalty, "plain", fused=True)
    assert ours.kernels() == {"torch.compile"} and not traced._failed
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == 1
    assert_agree(ours, expected, 1e-9)


def test_a_failing_compiler_warns_and_the_step_runs(double, monkeypatch):
    def broken():
        raise torch._dynamo.exc.TorchDynamoException("no compiler")

    monkeypatch.setattr(traced, "_compiled", broken)
    monkeypatch.setattr(traced, "_failed", False)
    start = [STIEFEL.random(12, 3).detach()]
    with pytest.warns(UserWarning, match="runs eagerly: no compiler") as found:
        ours = run(start, STIEFEL, {}, GroupLasso(0.03), "plain", fused=True)
    assert len(found) == 1
    assert_agree(ours, run(start, STIEFEL, {}, GroupLasso(0.03), "plain", fused=False), 1e-9)


@pytest.mark.parametrize("manifold", MANIFOLDS)
def test_the_kernels_agree_after_the_early_reviews(double_on_cpu, manifold):
    starts = [manifold.projx(torch.randn(12, 3)) for _ in range(2)]
    ours, theirs = (run(starts, manifold, {}, L1(0.03), "plain", f, 45) for f in (None, False))
    assert_agree(ours, theirs, 1e-7)


@pytest.mark.parametrize("options", [OPTIONS[0], OPTIONS[5]])
def test_the_kernels_agree_on_unit_columns(double_on_cpu, instructions, options):
    ends = []
    for fused in (None, False):
        torch.manual_seed(0)
        torch.set_num_threads(3 if fused is None else 1)
        xs = [unit_norm(torch.nn.Linear(n, 300), dim=0).weight for n in (700, 400, 5)]
        optimizer = MARSADMM(xs, penalty=L1(0.03), fused=fused, **options)
        train(optimizer, lambda _, xs=xs: sum(x.sin().sum() for x in xs), range(3), "plain")
        ends.append(optimizer)
    assert_agree(*ends, 1e-9)


def test_chunks_do_not_change_the_result(double, monkeypatch):
    starts = [STIEFEL.random(n, 3).detach() for n in (9, 9, 5, 9, 7, 5, 9, 9)]
    expected = run(starts, STIEFEL, {}, L1(0.03), "closure", fused=False)
    monkeypatch.setattr(chunks, "_SMALLEST_CHUNK", 1)
    assert_agree(run(starts, STIEFEL, {}, L1(0.03), "closure", fused=False), expected, 1e-12)


@pytest.mark.parametrize("what", ["grad", "data"])
def test_a_pending_negation_is_obeyed(fused, what):
    ends = []
    for disguised in (False, True):
        x = torch.nn.Parameter(torch.tensor(1.0))
        optimizer = MARSADMM([x], fused=fused)
        for _ in range(5):
            x.grad = x.detach().clone()
            if disguised:
                setattr(x, what, torch._neg_view(-getattr(x, what)))
            optimizer.step()
        ends.append(x.item())
    assert ends[0] == pytest.approx(ends[1], abs=1e-6) and ends[0] < 1


def test_data_that_is_replaced_within_a_step_is_not_written_to_freed_memory(monkeypatch):
    x = torch.nn.Parameter(torch.ones(2**22))  # so large that freeing it unmaps it
    optimizer, measure = MARSADMM([x]), update.measure
    train(optimizer, lambda _: x.sum(), range(2), "plain")

    def measure_and_replace(*arguments):
        found = measure(*arguments)
        for own in (x, x.grad, optimizer.state[x]["force"]):
            own.data = torch.full_like(own, 7.0)
        return found

    monkeypatch.setattr(update, "measure", measure_and_replace)
    optimizer.step()
    assert (x == 7).all()


def _with_move_after(send):
    build = compiled.Batch.__init__

    def built(batch, bound):
        build(batch, bound)
        batch.move = partial(list, map(operator.call, [send, batch.move]))

    return built


@pytest.mark.skipif(os.name != "posix", reason="it calls the C library's kill")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(("phase", "steps"), [("measure", 3), ("move", 4)])
def test_an_interrupted_step_is_whole_or_not_taken(monkeypatch, fused, number, phase, steps):
    start = [STIEFEL.random(9, 3).detach()]
    expected, ours = (run(start, STIEFEL, {}, L1(0.03), "plain", fused, 3) for _ in range(2))
    if steps == 4:
        expected.step()
    if phase == "move" and fused is None:  # the signal arrives within the C++
        send = partial(ctypes.PyDLL(None).kill, os.getpid(), int(number))
        monkeypatch.setattr(compiled.Batch, "__init__", _with_move_after(send))
    else:
        owner = update if phase == "measure" else tensor.Batch
        real = getattr(owner, phase)
        monkeypatch.setattr(
            owner, phase, lambda *given: (real(*given), signal.raise_signal(number))
        )
    before = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ours.step()
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, before)
    assert_identical(snapshot(ours), snapshot(expected))


def call_to_compile(x, optimizer, how):
    scheduler = torch.optim.lr_scheduler.ConstantLR(optimizer) if how == "scheduled" else None

    def closure():
        optimizer.zero_grad()
        x.sin().sum().backward()

    def scheduled():
        optimizer.step()
        scheduler.step()

    def validating():
        optimizer.step()
        optimizer.eval()
        optimizer.train()
        with optimizer.finalized():
            return x.sum()

    return {
        "method": optimizer.step,
        "function": lambda: optimizer.step(),
        "closure": lambda: optimizer.step(closure),
        "scheduled": scheduled,
        "validating": validating,
    }[how]


@pytest.mark.parametrize("how", ["method", "function", "closure", "scheduled", "validating"])
def test_a_step_can_be_given_to_torch_compile(fused, how):
    ends = []
    for compile in (lambda f, **_: f, torch.compile):
        torch.manual_seed(0), torch.compiler.reset()
        x = point(STIEFEL, 9, 3)
        optimizer = MARSADMM([x], penalty=L1(0.1), fused=fused)
        step = compile(call_to_compile(x, optimizer, how), backend="eager")
        for _ in range(3):
            x.grad = x.detach().cos()
            step()
        ends.append(snapshot(optimizer))
    assert_identical(*ends)


def test_the_source_avoids_macros_that_newer_headers_get_wrong():
    source = (Path(compiled.__file__).parent / "csrc" / "module.cpp").read_text()
    assert not re.search(r"^[^/]*Py_RETURN_", source, re.MULTILINE)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_threads_get_no_whole_matrices_and_keep_their_subnormals():
    program = """
import re, torch, marsadmm_torch as m
x = m.unit_norm(torch.nn.Linear(4096, 2048), dim=0).weight
optimizer, x.grad = m.MARSADMM([x]), torch.ones_like(x)
optimizer.step()
from marsadmm_torch._kernels import compiled
# So that this kernel is the first to ask for the workers.
compiled.as_they_are = lambda jobs: compiled.Batch(compiled.native.bind(jobs, 32))
peak = lambda: 1024 * int(re.search(r"VmPeak:\\s*(\\d+)", open("/proc/self/status").read())[1])
before = peak()
optimizer.step()
assert peak() - before < 32 * x.nbytes, peak() - before
torch.set_num_threads(32)
assert (torch.full((2**22,), 1e-30) * 1e-10).view(torch.int32).all()
"""
    environment = os.environ | {"MALLOC_ARENA_MAX": "1"}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("size", [2, 7, 150])
def test_the_kernels_agree_on_the_orthogonalised_direction(
    double_on_cpu, instructions, size, by_columns
):
    starts = [STIEFEL.random(2, size, size).detach().contiguous(), STIEFEL.random(size + 1, size)]
    starts = [x.detach().mT.contiguous().mT if by_columns else x.detach() for x in starts]
    torch.set_num_threads(2)
    assert_agree(*(run(starts, STIEFEL, {}, None, "plain", f, 6) for f in (None, False)), 1e-9)


def test_the_polar_factor_is_met_within_a_half(double):
    left, right = (STIEFEL.random(200, 200).detach() for _ in range(2))
    for sizes in (torch.logspace(-2, 0, 200) ** 0.75, torch.eye(200)[0] + 0.0052):
        found = Stiefel().orthogonalised(left * sizes @ right, torch.eye(200))
        found = left.T @ found @ right.T
        assert_near(found, found.diag().diag(), 1e-9)
        assert found.diag().min() > found.diag().max() / 3.05


def test_a_rotation_moves_alike_in_all_planes(fused):
    x = geoopt.ManifoldParameter(torch.eye(6), STIEFEL)
    sizes = torch.tensor([1.0, 0.2, 0.05])
    planes = torch.kron(sizes.diag(), torch.tensor([[0.0, 1], [-1, 0]]))
    basis = STIEFEL.random(6, 6).detach()
    x.grad = basis @ planes @ basis.T
    MARSADMM([x], fused=fused).step()
    turns = torch.linalg.svdvals(x.detach() - torch.eye(6))
    move, polar = x.detach() - torch.eye(6), basis @ planes.sign() @ basis.T

    def cosine(u):
        return -(u * polar).sum() / (u.norm() * polar.norm())

    assert cosine(move) > 0.93 and cosine(-x.grad) < 0.71
    # Each plane turns as the documented band, from 0.5 to 1.5, has it.
    expected = sizes / (2**0.5 * sizes.norm())
    for first, third, fifth in _NEWTON_SCHULZ:
        expected = first * expected + third * expected**3 + fifth * expected**5
    assert (expected - 1).abs().max() <= 0.505
    assert_near(turns[::2] / turns[0], expected.sort(descending=True).values / expected.max(), 1e-2)


@pytest.mark.parametrize("make", [MARSADMM, MARSADMM.adamw])
def test_state_that_is_replaced_is_freed(fused, make):
    x = torch.nn.Parameter(torch.ones(9))
    optimizer = make([x], penalty=L1(0.1), fused=fused)
    train(optimizer, lambda _: x.sum(), range(4), "plain")
    state = optimizer.state[x]
    old = {k: weakref.ref(t.untyped_storage()) for k, t in state.items() if torch.is_tensor(t)}
    state.update({key: state[key].clone() for key in old})
    gc.collect()
    assert len(old) > 2 and not any(memory() is not None for memory in old.values())
    before, x.grad = state["force"].clone(), -x.grad
    optimizer.step()
    assert not torch.equal(state["force"], before)


@pytest.mark.skipif(os.name != "posix", reason="faulthandler registers no signals elsewhere")
def test_a_step_leaves_signal_handlers_and_tf32_as_they_were(fused, tmp_path):
    x, handled = torch.nn.Parameter(torch.ones(4)), []
    before = signal.signal(signal.SIGTERM, lambda *_: handled.append(True))
    try:
        torch.backends.cuda.matmul.allow_tf32 = True
        torch.backends.mkldnn.matmul.fp32_precision = "bf16"
        with open(tmp_path / "stack", "w") as log:
            faulthandler.register(signal.SIGTERM, log, chain=True)
            train(MARSADMM([x], fused=fused), lambda _: x.sum(), range(3), "plain")
            signal.raise_signal(signal.SIGTERM)
        assert handled and (tmp_path / "stack").read_text()
        assert torch.backends.cuda.matmul.allow_tf32
        assert torch.backends.mkldnn.matmul.fp32_precision == "bf16"
    finally:
        faulthandler.unregister(signal.SIGTERM)
        signal.signal(signal.SIGTERM, before)
        torch.set_float32_matmul_precision("highest")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_orthogonalised_direction_is_traced_whole(double, monkeypatch):
    graph = torch.compile(iterate.iterate, backend="aot_eager", dynamic=False, fullgraph=True)
    monkeypatch.setattr(traced, "_compiled", lambda: graph)
    monkeypatch.setattr(compiled, "takes", lambda *_: False)  # as on a GPU
    starts = [STIEFEL.random(5, 5).detach().contiguous()]
    ours, theirs = (run(starts, STIEFEL, {}, None, "plain", f, 5) for f in (True, False))
    assert ours.kernels() == {"torch.compile"}
    assert_agree(ours, theirs, 1e-9)
