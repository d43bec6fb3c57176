import copy
import io
import pickle

import geoopt
import numpy as np
import pytest
import released
import routes
import torch
import torch.distributed.checkpoint as dcp
from helpers import (
    CANONICAL,
    SPHERE,
    STIEFEL,
    assert_identical,
    assert_near,
    point,
    snapshot,
    train,
)
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_state_dict

from marsadmm_torch import L1, MARSADMM, Box, FiniteDifference

FIXTURES = released.FIXTURES
KINDS = ["defaults", "momentum", "paper"]


def build(kind, dtype=torch.float64, **overrides):
    """The fixtures hold runs of this setup: do not change it."""
    manifolds = [STIEFEL, STIEFEL, CANONICAL, SPHERE, geoopt.Euclidean()]
    grid = torch.arange(12, dtype=torch.float32).view(4, 3)
    xs = [
        geoopt.ManifoldParameter(manifold.projx((grid**2 + i).sin()).to(dtype), manifold=manifold)
        for i, manifold in enumerate(manifolds)
    ]
    groups = [
        {"params": xs[:3], "penalty": L1(0.1)} | overrides,
        {"params": xs[3], "penalty": [L1(0.1), L1(0.2)], "operator": [None, FiniteDifference()]},
        {"params": xs[4]},
    ]
    if kind == "paper":
        return xs, MARSADMM.paper(groups, c_eta=0.02)
    if kind == "adamw":
        return xs, MARSADMM.adamw(groups, 0.01)
    return xs, MARSADMM(groups, *((0.01, 0.9) if kind == "momentum" else ()))


def advance(optimizer, steps, loop="closure"):
    xs = [x for group in optimizer.param_groups for x in group["params"]]
    train(optimizer, lambda k: (sum(xs) * (1 + k % 3) - 1).square().mean(), steps, loop)


def resume(kind, saved, dtype=torch.float64):
    xs, optimizer = build(kind, dtype)
    with torch.no_grad():
        for x, value in zip(xs, saved[0]):
            x.copy_(value)
    optimizer.load_state_dict(saved[1])
    return optimizer


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True, map_location="cpu")


@pytest.mark.parametrize("precision", ["device", "double", "bfloat16"])
@pytest.mark.parametrize("stop", [0, 1, 25])
@pytest.mark.parametrize(
    ("kind", "loop"),
    [*((kind, "closure") for kind in KINDS), ("defaults", "plain"), ("adamw", "plain")],
)
def test_a_resumed_run_is_bit_for_bit_the_same(request, device, kind, loop, stop, precision):
    if precision == "double":
        request.getfixturevalue("double")
    dtype = torch.bfloat16 if precision == "bfloat16" else torch.get_default_dtype()
    _, optimizer = build(kind, dtype)
    advance(optimizer, range(stop), loop)
    copies = [
        resume(kind, through_a_file((snapshot(optimizer)[0], optimizer.state_dict())), dtype),
        resume(kind, (snapshot(optimizer)[0], optimizer.state_dict()), dtype),
        copy.deepcopy(optimizer),
        pickle.loads(pickle.dumps(optimizer)),
    ]
    for each in (optimizer, *copies):
        advance(each, range(stop, 40 if stop > 1 else 10), loop)
        assert_identical(snapshot(each), snapshot(optimizer))


def kind_and_loop(name):
    return ("defaults", "plain") if name == "plain" else (name, "closure")


def objective(xs):
    """That of `advance`, averaged over its batches."""
    losses = [(sum(xs) * (1 + k) - 1).square().mean() for k in range(3)]
    penalty = sum(L1(0.1)(x) for x in xs[:4]) + L1(0.2)(FiniteDifference()(xs[3]))
    return float(sum(losses).detach() / 3 + penalty.detach())


@pytest.mark.parametrize("source", ["state_dict", "pickle"])
@pytest.mark.parametrize("name", [*KINDS, "plain"])
def test_format_1_loads_whole_and_continues(name, source):
    kind, loop = kind_and_loop(name)
    saved = torch.load(FIXTURES / "format_1.pt", weights_only=True)[name]
    assert saved["after 25"][1]["format_version"] == 1
    optimizer = resume(kind, saved["after 25"])
    # The pickles were made on another processor, whose rounding of the start has grown.
    tolerance = 3e-2 if source == "pickle" else 0
    if source == "pickle":
        optimizer = pickle.loads((FIXTURES / "format_1.pickle").read_bytes())[name]
    xs = [x for group in optimizer.param_groups for x in group["params"]]
    states = saved["after 25"][1]["state"]
    for index, state in states.items():
        ours = {key: optimizer.state[xs[index]][key] for key in state}
        torch.testing.assert_close(ours, state, atol=tolerance, rtol=tolerance)
    assert_near(optimizer.auxiliary(xs[0]), states[0]["auxiliary"], tolerance)
    assert_near(optimizer.dual(xs[0]), states[0]["dual"], tolerance)
    with optimizer.finalized():
        assert not xs[0][optimizer.auxiliary(xs[0]) == 0].any()
    first = objective(xs)
    for step in range(25, 30):
        advance(optimizer, [step], loop)
        assert kind != "defaults" or objective(xs) < 1.1 * first
    for x, expected in zip(xs, saved["after 30"] if kind != "defaults" else []):
        assert_near(x, expected, 1e-5 if source == "pickle" else 1e-9)


def test_penalties_pickled_with_format_1():
    saved = pickle.loads((FIXTURES / "format_1.pickle").read_bytes())
    for penalty, expected in zip(saved["penalties"], saved["proxes"], strict=True):
        assert_near(penalty.prox(saved["argument"], 0.5), expected, 1e-6)


def assert_loaded_whole(optimizer, saved):
    xs = [x for group in optimizer.param_groups for x in group["params"]]
    assert_identical([x.detach() for x in xs], saved[0])
    for index, state in saved[1]["state"].items():
        assert_identical({key: optimizer.state[xs[index]][key] for key in state}, state)
    for group, old in zip(optimizer.param_groups, saved[1]["param_groups"], strict=True):
        # Formats 4 and 5 kept a copy of some of the state under "operator".
        unsaved = {"params", "shapes", "manifolds", "penalty", "operator", "format_version"}
        assert all(group[key] == old[key] for key in old.keys() - unsaved)


@pytest.mark.parametrize("name", [*KINDS, "plain"])
def test_format_2_loads_whole_and_continues(name):
    kind, loop = kind_and_loop(name)
    saved = torch.load(FIXTURES / "format_2.pt", weights_only=True)[name]
    assert saved["after 25"][1]["format_version"] == 2
    optimizer = resume(kind, saved["after 25"])
    xs = [x for group in optimizer.param_groups for x in group["params"]]
    assert_loaded_whole(optimizer, saved["after 25"])
    first, steps = objective(xs), [group["step_size"] for group in optimizer.param_groups]
    for step in range(25, 30):
        advance(optimizer, [step], loop)
        assert kind != "defaults" or objective(xs) < 1.1 * first
        if step == 25:
            assert [g["step_size"] for g in optimizer.param_groups] == pytest.approx(
                steps, rel=0.05
            )
    for x, expected in zip(xs, saved["after 30"] if kind != "defaults" else []):
        assert_near(x, expected, 1e-9)


def test_a_network_pickled_with_format_2_goes_on():
    saved = pickle.loads((FIXTURES / "format_2.pickle").read_bytes())
    network, optimizer = saved["network"], saved["optimizer"]

    def loss(_=None):
        return (network(saved["inputs"]) - saved["targets"]).square().mean()

    for _ in range(20):
        with optimizer.finalized():
            assert loss() < 1.1 * saved["finalised loss"]
            assert (network[2].weight == 0).sum() == 32
        train(optimizer, loss, range(2), "plain")


@pytest.mark.parametrize("name", [*KINDS, "plain", "adamw"])
@pytest.mark.parametrize("version", [3, 4, 5])
def test_later_formats_load_whole_and_continue(version, name):
    kind, loop = kind_and_loop(name)
    saved = torch.load(FIXTURES / f"format_{version}.pt", weights_only=True)[name]
    assert saved["after 25"][1]["format_version"] == version
    optimizer = resume(kind, saved["after 25"])
    assert_loaded_whole(optimizer, saved["after 25"])
    groups = saved["after 25"][1]["param_groups"]
    advance(optimizer, [25], loop)
    for group, before in zip(optimizer.param_groups, groups):
        assert group["step_size"] == pytest.approx(before["step_size"], rel=0.05)
    advance(optimizer, range(26, 30), loop)
    # The default rule has changed with each release.
    share = {3: 0.4, 4: 0.2, 5: 0.01}[version] if kind == "defaults" else 1e-7
    released.assert_goes_on(snapshot(optimizer)[0], saved["after 30"], saved["after 25"][0], share)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("model_first", [True, False])
@pytest.mark.filterwarnings("ignore:finalize could not")
def test_a_checkpoint_of_the_finalised_point_resumes_bit_for_bit(kind, dtype, model_first):
    _, optimizer = build(kind, dtype)
    advance(optimizer, range(25))
    iterate = snapshot(optimizer)[0]
    with optimizer.finalized():
        saved = through_a_file(snapshot(optimizer))
    assert not torch.equal(saved[0][0], iterate[0])
    resumed = resume(kind, saved, dtype)
    for x, value in zip(resumed.param_groups[0]["params"], [] if model_first else saved[0]):
        x.data.copy_(value)
    for each in (optimizer, resumed):
        advance(each, range(25, 30))
    assert_identical(snapshot(resumed), snapshot(optimizer))


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_moves_between_the_kernels(kind):
    _, optimizer = build(kind)
    _, moving = build(kind)
    for start in range(0, 20, 5):
        saved = through_a_file(snapshot(moving))
        xs, moving = build(kind, fused=None if start % 10 else False)
        for x, value in zip(xs, saved[0]):
            x.data.copy_(value)
        moving.load_state_dict(saved[1])
        assert moving.param_groups[0]["fused"] is (None if start % 10 else False)
        for each in (optimizer, moving):
            advance(each, range(start, start + 5))
    for ours, expected in zip(snapshot(moving)[0], snapshot(optimizer)[0]):
        assert_near(ours, expected, 1e-9)


def test_a_parameter_that_lost_its_manifold_is_refused():
    x = point(STIEFEL, 5, 2)
    with pytest.raises(ValueError, match="Euclidean, but the checkpoint's is Stiefel"):
        MARSADMM([torch.nn.Parameter(x.detach())]).load_state_dict(MARSADMM([x]).state_dict())


def test_penalties_and_operators_stay_the_new_optimizers():
    class Local(L1):
        pass

    _, old = build("defaults", penalty=Local(0.1), operator=lambda x: 2 * x, lr=np.float64(0.1))
    advance(old, range(3))
    old.param_groups[0]["penalty_weight"] = 0.5
    penalty, operator = Local(0.1), torch.eye(4)
    _, new = build("defaults", penalty=penalty, operator=operator)
    new.load_state_dict(through_a_file(old.state_dict()))
    group = new.param_groups[0]
    assert group["penalty"] is penalty and group["operator"] is operator
    assert (group["penalty_weight"], group["lr"], group["auto_lr"]) == (0.5, 0.1, False)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved.update(format_version=7), "version 7"),
        (lambda saved: saved["param_groups"].pop(), "groups have"),
        (lambda saved: saved["param_groups"][2].update(shapes=[[3, 4]]), r"shape \(3, 4\)"),
        (lambda saved: saved["param_groups"][2].update(lr=-1), "lr"),
        (lambda saved: saved["param_groups"][2].pop("momentum"), "neither"),
        (lambda saved: saved["state"][3].update(dual_1=torch.ones(4, 3)), "dual_1 has shape"),
        (lambda saved: saved["state"][4].update(dual=torch.ones(4, 3)), "no penalty"),
        (lambda saved: saved.pop("state"), "not an optimizer's"),
    ],
)
def test_a_bad_checkpoint_is_refused_before_anything_changes(spoil, message):
    _, optimizer = build("defaults")
    advance(optimizer, range(2))
    saved = snapshot(optimizer)[1]
    spoil(saved)
    advance(optimizer, range(2))
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)
    assert_identical(before, snapshot(optimizer))


def test_state_dict_hooks_see_the_whole_state():
    x, seen = point(SPHERE, 3), []
    optimizer = MARSADMM([x], penalty=L1())
    train(optimizer, lambda _: x.sum(), range(2))
    optimizer.register_state_dict_post_hook(lambda _, saved: seen.append("format_version" in saved))
    optimizer.register_load_state_dict_post_hook(lambda own: seen.append("dual" in own.state[x]))
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == [True, True]


@pytest.mark.parametrize("layout", ["nested", "flattened"])
@pytest.mark.parametrize(
    ("version", "converted"), [(2, True), (3, True), (3, False), (4, False), (5, False)]
)
@pytest.mark.filterwarnings("ignore:.*(single process|finalize could not)")
def test_a_released_distributed_checkpoint_resumes(tmp_path, version, converted, layout):
    released.extracted(f"distributed_{version}.tar.xz", tmp_path)
    dcp_to_torch_save(tmp_path / layout, tmp_path / "whole.pt")
    options = StateDictOptions(flatten_optimizer_state_dict=layout == "flattened")
    for kind, expected in torch.load(tmp_path / "expected.pt").items():
        model, optimizer = released.build(kind)
        saved = torch.load(tmp_path / "whole.pt", weights_only=False)[kind]
        if not converted:
            saved = routes.state_of(layout.replace("nested", "folder"), model, optimizer)
            dcp.load({kind: saved}, checkpoint_id=tmp_path / layout)
        set_state_dict(
            model,
            optimizer,
            model_state_dict=saved["model"],
            optim_state_dict=saved["optimizer"],
            options=options,
        )
        optimizer.train()
        start = released.values(model)
        released.advance(model, optimizer, [25])
        steps = [group["step_size"] for group in optimizer.param_groups]
        assert steps == pytest.approx(expected["step sizes"], rel=0.35), kind
        assert optimizer.param_groups[0]["step"] == optimizer.state[model.weight]["count"] == 26
        released.advance(model, optimizer, range(26, 30))
        # Format 2 had another default rule.
        share = 0.06 if version == 2 and kind in ("defaults", "count", "evaluating") else 1e-7
        released.assert_goes_on(model.parameters(), expected["after 30"], start, share)


def lull(optimizer, steps):
    for step in steps:
        for x in optimizer.param_groups[0]["params"]:
            x.grad = (torch.arange(40.0) * (step + 1) ** 2).sin() * (1e-3 if step > 40 else 1)
        optimizer.step()


@pytest.mark.parametrize("version", [4, 5])
def test_a_streak_in_an_earlier_format_goes_on(version):
    x = torch.nn.Parameter(torch.ones(40))
    lull(optimizer := MARSADMM([x]), range(45))
    optimizer.state[x].update(debt=3, ceiling=4.0, spread=0.0)
    other, saved = copy.deepcopy((x, optimizer.state_dict()))
    state = saved["state"][0]
    state.update(previous=False, iterate=False)
    streak, fall, *_ = map(state.pop, ("streak", "fall", "ceiling", "last", "spread"))
    assert streak == -4 and fall > 15
    if version == 4:
        state["debt"] += 10**4 * fall + 10**8 * streak
    else:
        state.update(streak=streak, fall=fall)
    spare = ((0, streak, fall),) if version == 5 else None
    saved["param_groups"][0].update(format_version=version, operator=spare)
    (resumed := MARSADMM([other])).load_state_dict(saved | {"format_version": version})
    lull(optimizer, range(45, 60)), lull(resumed, range(45, 60))
    assert_identical(snapshot(resumed), snapshot(optimizer))


@pytest.mark.parametrize("route", routes.OPTIONS)
def test_a_distributed_checkpoint_keeps_a_streak(tmp_path, route):
    models = [torch.nn.ParameterList([torch.ones(40)]) for _ in range(2)]
    optimizer, resumed = (MARSADMM(model.parameters()) for model in models)
    lull(optimizer, range(45))
    routes.hand_over(route, (models[0], optimizer), (models[1], resumed), tmp_path)
    lull(optimizer, range(45, 60)), lull(resumed, range(45, 60))
    assert torch.equal(models[0][0], models[1][0])


def test_every_penalty_pickled_with_format_4_goes_on():
    """It was pickled in evaluation mode."""
    saved = pickle.loads((FIXTURES / "format_4.pickle").read_bytes())
    optimizer, target = saved["optimizer"], saved["target"]
    groups = optimizer.param_groups
    xs = [group["params"][0] for group in groups]
    for group, expected in zip(groups, saved["proxes"], strict=True):
        assert_near(group["penalty"].prox(target, 0.7), expected, 1e-5)
    optimizer.train()
    for step in range(10):
        train(optimizer, lambda _: sum((x - target).square().sum() for x in xs) / 2, [0], "plain")
        sizes = [group["step_size"] for group in groups]
        assert step or sizes == pytest.approx(saved["step sizes"], rel=0.2)
    for group, x, expected in zip(groups, xs, saved["after 110"]):
        is_box = isinstance(group["penalty"], Box)  # which is met at every step
        assert_near(x, group["penalty"].prox(expected, 0.0) if is_box else expected, 0.03)
