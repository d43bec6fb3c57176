import copy
import io
import pickle
from pathlib import Path

import geoopt
import numpy as np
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
)

from marsadmm_torch import L1, MARSADMM, FiniteDifference

FIXTURE = Path(__file__).parent / "fixtures" / "format_1.pt"
KINDS = ["defaults", "momentum", "paper"]


def build(kind, dtype=torch.float64, **overrides):
    """The fixture holds runs of this setup: do not change it."""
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
    ("kind", "loop"), [*((kind, "closure") for kind in KINDS), ("defaults", "plain")]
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
        advance(each, range(stop, 40), loop)
        assert_identical(snapshot(each), snapshot(optimizer))


@pytest.mark.parametrize("name", [*KINDS, "plain"])
def test_format_1_loads_whole_and_continues(name):
    kind, loop = ("defaults", "plain") if name == "plain" else (name, "closure")
    saved = torch.load(FIXTURE, weights_only=True)[name]
    assert saved["after 25"][1]["format_version"] == 1
    optimizer = resume(kind, saved["after 25"])
    assert_identical(snapshot(optimizer), saved["after 25"])
    advance(optimizer, range(25, 30), loop)
    for x, expected in zip(snapshot(optimizer)[0], saved["after 30"]):
        assert_near(x, expected, 1e-9)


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
        (lambda saved: saved.update(format_version=2), "version 2"),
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
