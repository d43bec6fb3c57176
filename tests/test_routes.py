"""Every way of saving, at every moment of a run and under every rule, gives the run back."""

import copy
import warnings
from contextlib import ExitStack, suppress
from functools import partial

import lightning
import pytest
import released
import routes
import torch
import torch.distributed.checkpoint as dcp
import transformers
from helpers import assert_identical, assert_near, take_step
from test_frameworks import trainer
from torch import nn

from marsadmm_torch import L1, MARSADMM, FiniteDifference, KeepZeros, Sparsity, orthogonal

pytestmark = pytest.mark.filterwarnings("ignore:(the zeros come in|to get its zeros)")

RULES = {
    "defaults": MARSADMM,
    "closure": MARSADMM,
    "lr": partial(MARSADMM, lr=0.02),
    "momentum": partial(MARSADMM, lr=0.02, momentum=0.8),
    "adamw": partial(MARSADMM.adamw, lr=0.01),
    "paper": MARSADMM.paper,
}
MOMENTS = ["unstepped", "in mid-run", "after eval", "in finalized", "after a new weight"]


class Model(nn.Module):
    """With a scalar, and a parameter that gets its first gradient only after the checkpoint."""

    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.first, self.second = orthogonal(nn.Linear(6, 4)), nn.Linear(4, 3)
        self.scale, self.late = nn.Parameter(torch.ones(())), nn.Parameter(torch.randn(3))
        self.second.bias.data[seed] = 0

    def forward(self, step):
        batch = (torch.arange(48.0).view(8, 6) ** 2 + step).sin()
        found = self.scale * self.second(self.first(batch).tanh())
        found = found + self.late if step > 26 else found
        return (5 if step == 24 else 1) * (found - batch[:, :3]).square().mean()


def build(rule, seed=0):
    model = Model(seed)
    groups = [
        {"params": [model.first.weight], "penalty": L1(0.02)},
        {"params": [model.second.weight], "penalty": Sparsity(0.5, ramp=20)},
        {"params": [model.first.bias], "penalty": L1(0.01), "operator": FiniteDifference()},
        {"params": [model.second.bias], "penalty": KeepZeros()},
        {"params": [model.scale, model.late]},
    ]
    return model, RULES[rule](groups)


def advance(rule, run, steps):
    loop = "closure" if rule in ("closure", "paper") else "plain"
    for step in steps:
        if step == steps[0]:
            run[1].train()
        take_step(run[1], partial(run[0], step), loop)


def at(moment, rule, stack):
    """A run at that moment, and the number of its steps."""
    run, steps = build(rule), 0 if moment == "unstepped" else 25
    advance(rule, run, range(steps))
    if moment in ("after eval", "after a new weight"):
        run[1].eval()
    if moment == "in finalized":
        stack.enter_context(run[1].finalized())
    if moment == "after a new weight":
        run[1].param_groups[0]["penalty_weight"] = 3.0
    return run, steps


class Task(lightning.LightningModule):
    def __init__(self, model, optimizer):
        super().__init__()
        self.model, self.configure_optimizers = model, lambda: optimizer

    def training_step(self, batch):
        raise AssertionError("it only saves and loads")


def by_lightning(source, target, folder):
    (saving := trainer(0)).fit(Task(*source), [0])
    saving.save_checkpoint(folder / "run.ckpt")
    trainer(0).fit(Task(*target), [0], ckpt_path=folder / "run.ckpt", weights_only=True)
    return target


class Loaded(transformers.TrainerCallback, Exception):
    def on_train_begin(self, *_, **__):
        raise self


def by_the_trainer(source, target, folder):
    def made(model, optimizer):
        given = {"max_steps": 9, "use_cpu": True, "report_to": "none", "disable_tqdm": True}
        constant = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1)
        return transformers.Trainer(
            model,
            transformers.TrainingArguments(folder, **given),
            train_dataset=[{"step": 0}],
            optimizers=(optimizer, constant),
            callbacks=[Loaded()],
        )

    saving = made(*source)
    saving.state.train_batch_size = saving.args.train_batch_size
    saving._save_checkpoint(source[0], None)
    with suppress(Loaded):
        made(*target).train(str(folder / "checkpoint-0"))
    return target


def directly(source, target, folder):
    """torch.distributed.checkpoint also takes the objects themselves."""
    with routes.ranks_for("folder"):
        dcp.save(dict(zip("ab", source)), checkpoint_id=folder)
        dcp.load(dict(zip("ab", target)), checkpoint_id=folder)
    return target


HAND_OVERS = {route: partial(routes.hand_over, route) for route in routes.ROUTES}
HAND_OVERS |= {"objects": directly, "Lightning": by_lightning, "Trainer": by_the_trainer}


def state_of(run):
    states = [run[1].state.get(param, {}) for param in run[0].parameters()]
    return released.values(run[0]), [state for state in states if state.get("count")]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("route", HAND_OVERS)
def test_every_route_at_every_moment(tmp_path, route, rule):
    for moment in MOMENTS:
        (folder := tmp_path / moment).mkdir()
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.filterwarnings("error", "the (checkpoint|saved state)")
            run, steps = at(moment, rule, stack)
            resumed = HAND_OVERS[route](run, build(rule, seed=1), folder)
        for each in (run, resumed):
            advance(rule, each, range(steps, steps + 5))
        assert_identical(state_of(resumed), state_of(run))
        for each in (run, resumed):
            each[1].finalize()
        assert_identical(released.values(resumed[0]), released.values(run[0]))


def layout(value):
    """Keys and types, through dicts and lists. Anything but plain data fails."""
    if isinstance(value, dict):
        return {key: layout(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [layout(inner) for inner in value]
    assert value is None or type(value) in (torch.Tensor, bool, int, float, str)
    return value.dtype if torch.is_tensor(value) else type(value)


@pytest.mark.parametrize("rule", RULES)
def test_the_keys_and_types_are_the_same_at_every_moment(rule):
    layouts = []
    for moment in MOMENTS:
        with ExitStack() as stack:
            saved = at(moment, rule, stack)[0][1].state_dict()
            layouts.append(layout(saved))
            assert all(group["operator"] is None for group in saved["param_groups"])
    assert layouts[0].keys() == {"state", "param_groups", "format_version"}
    assert all(other == layouts[0] for other in layouts)


@pytest.mark.parametrize("moment", MOMENTS[:3])
@pytest.mark.parametrize("route", routes.OPTIONS)
def test_a_run_that_has_gone_on_is_rolled_back(tmp_path, route, moment):
    (run, steps), later = at(moment, "closure", None), build("closure")
    advance("closure", later, range(40))
    later[1].eval()
    routes.hand_over(route, run, later, tmp_path)
    for each in (run, later):
        advance("closure", each, range(steps, steps + 5))
    assert_identical(state_of(later), state_of(run))


@pytest.mark.parametrize("route", ["state_dict", *routes.OPTIONS])
def test_an_iterate_is_not_dropped_in_silence(route):
    run, resumed = at("after eval", "defaults", None)[0], build("defaults", seed=1)
    others = copy.deepcopy(resumed[0].state_dict())
    routes.put(route, *resumed, routes.state_of(route, *run) | {"model": others})
    with pytest.warns(UserWarning, match="saved iterate is dropped"):
        resumed[1].train()
    assert_identical(resumed[0].state_dict(), others)


def test_the_state_of_a_frozen_parameter_is_not_dropped_in_silence(tmp_path):
    run, resumed = at("in mid-run", "defaults", None)[0], build("defaults")
    resumed[0].scale.requires_grad_(False)
    with pytest.warns(UserWarning, match="saved state of parameter 0 of group 4"):
        routes.hand_over("full", run, resumed, tmp_path)


@pytest.mark.parametrize("route", [*routes.ROUTES])
@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_release_resumes_by_each_route(tmp_path, version, route):
    """Each was saved after a clipped gradient, a new penalty_weight and `eval()`."""
    folder = released.extracted(f"routes_{version}.tar.xz", tmp_path)
    runs = {kind: released.build(kind) for kind in released.KINDS}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the (checkpoint|saved state)")
        runs = routes.load(route, runs, folder / route.replace("broadcast", "full"))
        for _, optimizer in runs.values():
            optimizer.train()
    for kind, expected in torch.load(folder / "expected.pt").items():
        model, optimizer = runs[kind]
        assert_identical(released.values(model), expected["iterate"])
        assert optimizer.param_groups[0]["penalty_weight"] == 3
        released.advance(model, optimizer, [40])
        share = 0.03 if kind == "box" else 1e-7  # the default rule has changed under a box
        released.assert_goes_on(
            model.parameters(), expected["after 41"], expected["iterate"], share
        )


@pytest.mark.parametrize("route", ["state_dict", "pickle"])
def test_the_best_weights_of_a_release_stay(tmp_path, route):
    folder = released.extracted("routes_5.tar.xz", tmp_path)
    runs = routes.load(route, {k: released.build(k) for k in released.KINDS}, folder / route)
    for kind, expected in torch.load(folder / "expected.pt").items():
        model, optimizer = runs[kind]
        released.advance(model, optimizer, range(40, 43))
        model.load_state_dict(dict(zip(model.state_dict(), expected["best"])))
        optimizer.finalize()
        assert_identical(released.values(model), expected["best"])


def test_far_weights_beside_a_checkpoint_that_cannot_tell_are_named(tmp_path):
    folder = released.extracted("routes_3.tar.xz", tmp_path)
    saved, (model, optimizer) = torch.load(folder / "state_dict")["lr"], released.build("lr")
    others = {name: -value for name, value in saved["model"].items()}
    routes.put("state_dict", model, optimizer, saved | {"model": others})
    with pytest.warns(UserWarning, match="does not say whether"):
        optimizer.train()
    assert_identical(released.values(model), torch.load(folder / "expected.pt")["lr"]["iterate"])


def test_weights_in_another_layout_are_still_known():
    """Their sums run in another order, as they would on another device."""
    x = nn.Parameter(torch.randn(300, 200))
    optimizer = MARSADMM([x], penalty=L1(0.3))
    for _ in range(20):
        x.grad = x.detach() + torch.randn_like(x)
        optimizer.step()
    iterate = x.detach().clone()
    optimizer.eval()
    other = nn.Parameter(x.detach().T.contiguous().T)
    (resumed := MARSADMM([other], penalty=L1(0.3))).load_state_dict(optimizer.state_dict())
    resumed.train()
    assert_near(other, iterate, 0)
