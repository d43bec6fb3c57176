"""Which weights are in the model, under any order of what users do."""

import copy
import io
import pickle
import warnings

import pytest
import torch
from helpers import assert_identical, assert_near, snapshot, train
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict

from marsadmm_torch import L1, MARSADMM, GroupSparsity, Sparsity, orthogonal

TARGET = torch.arange(24.0).view(4, 6).sin()
PENALTIES = {"L1": lambda: L1(0.3), "count": lambda: Sparsity(0.5, ramp=0)}


class Run:
    def __init__(self, make, penalty, groups=1):
        self.make, self.penalty = make, penalty
        self.params = [nn.Parameter((TARGET + index).cos()) for index in range(3)]
        self.optimizer = make(self.params[:2], penalty=PENALTIES[penalty]())
        if groups > 1:
            self.add_group()

    def add_group(self):
        self.optimizer.add_param_group({"params": self.params[2]})

    def step(self, noise):
        self.optimizer.train()
        for param in self.params:
            param.grad = param.detach() - TARGET + noise if param.requires_grad else None
        self.optimizer.step()

    def values(self):
        return [param.detach().clone() for param in self.params]

    def put(self, values):
        for param, value in zip(self.params, values):
            param.data.copy_(value)  # which no version counter sees


class Machine(RuleBasedStateMachine):
    """The plain model: what the model shows, and for each parameter what `train` must bring back.

    A twin takes the same steps and is never evaluated or saved, until weights are set for good.
    """

    @initialize(
        make=st.sampled_from([MARSADMM, MARSADMM.adamw]), penalty=st.sampled_from([*PENALTIES])
    )
    def start(self, make, penalty):
        self.quiet = warnings.catch_warnings()
        self.quiet.__enter__()
        warnings.simplefilter("ignore")
        self.run, self.twin = Run(make, penalty), Run(make, penalty)
        self.shown = self.iterate = self.run.values()
        self.evaluating, self.noise = False, torch.Generator().manual_seed(0)
        self.loaded = None  # weights with their zeros, that no step has moved since

    def teardown(self):
        self.quiet.__exit__(None, None, None)

    def runs(self):
        return filter(None, (self.run, self.twin))

    @rule(steps=st.sampled_from([1, 4, 11]))
    def step(self, steps):
        self.train()
        for _ in range(steps):
            noise = 0.3 * torch.randn(4, 6, generator=self.noise)
            for run in self.runs():
                run.step(noise)
        before, self.loaded = self.iterate, None
        self.shown = self.iterate = self.run.values()
        for param, old in zip(self.run.params, before):
            assert param.requires_grad or torch.equal(param, old)
            if steps == 1:  # it goes on from there, but for the entries that a count drops
                assert ((param - old) * (param != 0)).abs().max() < 0.5

    @rule()
    def eval(self):
        self.run.optimizer.eval()
        self.check_is_final()
        self.shown, self.evaluating = self.run.values(), True

    @rule()
    def train(self):
        self.run.optimizer.train()
        self.shown, self.evaluating = self.iterate, False
        self.shows_what_it_should()

    @rule()
    def finalize(self):
        self.run.optimizer.finalize()
        self.check_is_final()
        self.shown = self.iterate = self.run.values()
        self.evaluating, self.twin = False, None

    @rule(scribble=st.booleans())
    def block(self, scribble):
        with self.run.optimizer.finalized():
            self.check_is_final()
            for param, state in self.run.optimizer.state.items() if scribble else ():
                param.data += 1.0 * torch.is_tensor(state["iterate"])

    def check_is_final(self):
        found = self.run.values()
        if self.loaded or self.evaluating:
            assert_identical(found, self.loaded or self.shown)
        if self.run.penalty == "count" and self.run.params[1].requires_grad:
            assert (found[1] == 0).sum() >= 12

    @rule(model_first=st.booleans(), pickled=st.booleans())
    def save_and_load(self, model_first, pickled):
        old, file = self.run, io.BytesIO()
        if pickled:
            self.run = copy.copy(old)
            self.run.params, self.run.optimizer = copy.deepcopy((old.params, old.optimizer))
            return
        torch.save(old.optimizer.state_dict(), file)
        self.run = Run(old.make, old.penalty, len(old.optimizer.param_groups))
        for new, param in zip(self.run.params, old.params):
            new.requires_grad_(param.requires_grad)
        loads = [
            lambda: self.run.put(old.values()),
            lambda: self.run.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()))),
        ]
        for load in loads if model_first else reversed(loads):
            load()
        self.train()

    @precondition(lambda self: self.evaluating)
    @rule(which=st.sampled_from([(0,), (0, 1, 2)]))
    def load_other_weights(self, which):
        other = [torch.randn(4, 6, generator=self.noise) for _ in range(3)]
        for own in other:
            own[:, ::2] = 0
        self.shown = [other[i] if i in which else own for i, own in enumerate(self.shown)]
        self.iterate = [other[i] if i in which else own for i, own in enumerate(self.iterate)]
        self.run.put(self.shown)
        self.twin, self.loaded = None, other if len(which) == 3 else None

    @precondition(lambda self: not self.evaluating and len(self.run.optimizer.param_groups) == 1)
    @rule()
    def add_group(self):
        for run in self.runs():
            run.add_group()

    @precondition(lambda self: not self.evaluating)
    @rule(frozen=st.booleans())
    def freeze(self, frozen):
        for run in self.runs():
            run.params[0].requires_grad_(not frozen)

    @invariant()
    def shows_what_it_should(self):
        assert_identical(self.run.values(), self.shown)
        if self.twin:
            assert_identical(self.iterate, self.twin.values())


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=120, stateful_step_count=20)


def problem(make=MARSADMM, penalty=None, dtype=torch.float32):
    torch.manual_seed(0)
    model = nn.Sequential(orthogonal(nn.Linear(6, 4)), nn.Linear(4, 6)).to(dtype)
    weights = {"params": [layer.weight for layer in model], "penalty": penalty or L1(0.02)}
    optimizer = make([weights, {"params": [layer.bias for layer in model]}])

    def advance(steps):
        batches = torch.randn(steps, 8, 6).to(dtype)
        train(optimizer, lambda batch: (model(batch) - batch).square().mean(), batches, "plain")

    return model, optimizer, advance


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("penalty", [None, Sparsity(0.5, ramp=20)])
@pytest.mark.parametrize("how", ["eval", "block"])
@pytest.mark.filterwarnings("ignore:finalize could not")
def test_the_best_epochs_weights_stay(how, penalty, dtype):
    model, optimizer, advance = problem(penalty=penalty, dtype=dtype)
    advance(60)
    with optimizer.finalized():
        best = copy.deepcopy(model.state_dict())
    advance(3)  # so few that no distance could tell the two apart
    if how == "eval":
        optimizer.eval()
    model.load_state_dict(best)
    for _ in range(2):
        optimizer.finalize()
        assert_identical(dict(model.state_dict()), dict(best))
    advance(1)
    assert_near(model[1].weight.float(), best["1.weight"].float(), 0.1)


def test_dense_weights_that_are_loaded_get_their_zeros():
    model, optimizer, advance = problem(penalty=Sparsity(0.5, ramp=20))
    advance(30)
    optimizer.eval()
    model[1].weight.data.copy_(loaded := torch.arange(1.0, 25).view(6, 4))
    optimizer.finalize()
    assert (model[1].weight == 0).sum() == 12
    assert torch.equal(model[1].weight, loaded * (model[1].weight != 0))


def test_a_checkpoint_of_eval_resumes_under_another_penalty():
    model, optimizer, advance = problem()
    advance(40)
    iterate = snapshot(optimizer)[0]
    optimizer.eval()
    again, resumed, _ = problem(penalty=L1(5.0))
    resumed.load_state_dict(pickle.loads(pickle.dumps(optimizer.state_dict())))
    again.load_state_dict(model.state_dict())
    resumed.train()
    assert_identical(snapshot(resumed)[0], iterate)


@pytest.mark.filterwarnings("ignore:the zeros come in", "ignore:to get its zeros")
def test_the_state_dict_of_a_new_optimizer_changes_nothing():
    ends = []
    for asked in (False, True):
        model, optimizer, advance = problem(penalty=Sparsity(0.5, ramp=20))
        if asked:
            get_state_dict(model, optimizer)
        for act in (optimizer.eval, optimizer.train, lambda own=advance: own(3)):
            act()
            ends.append(snapshot(optimizer)[0])
    assert_identical(ends[:3], ends[3:])


def test_frozen_weights_that_get_no_zeros_are_named():
    model = nn.Linear(6, 4).requires_grad_(False)
    optimizer = MARSADMM(model.named_parameters(), penalty=Sparsity(0.5, ramp=0))
    with pytest.warns(UserWarning, match="frozen.*'weight'.*'bias'.*requires_grad=True"):
        optimizer.finalize()
    assert model.weight.all()
    model.requires_grad_()
    with warnings.catch_warnings(action="ignore"):
        optimizer.finalize()
    assert (model.weight == 0).sum() == 12


@pytest.mark.parametrize("kind", [Sparsity, GroupSparsity])
def test_frozen_weights_that_meet_a_shared_count_are_not_named(kind):
    xs = [nn.Parameter(scale * torch.randn(20, 20), requires_grad=False) for scale in (1, 3)]
    optimizer = MARSADMM(xs, penalty=kind(0.5, ramp=0, shared=True))
    xs[0][:15], xs[1][:4] = 0, 0
    with pytest.warns(UserWarning, match="frozen"):
        optimizer.finalize()
    xs[1][4] = 0
    with warnings.catch_warnings(action="error"):
        optimizer.finalize()


def test_a_late_bare_lr_warns_and_keeps_its_meaning():
    xs = [nn.Parameter(torch.ones(3)) for _ in range(4)]
    optimizer = MARSADMM(xs[:1])
    with pytest.warns(UserWarning, match='"auto_lr": True.*"auto_lr": False'):
        optimizer.add_param_group({"params": xs[1], "lr": 0.1})
    with warnings.catch_warnings(action="error"):
        optimizer.add_param_group({"params": xs[2], "lr": 0.1, "auto_lr": True})
        MARSADMM(xs[:1], 0.01).add_param_group({"params": xs[3], "lr": 0.1})
    train(optimizer, lambda _: sum(xs).sum(), range(1))
    whole, absolute, tenth = (group["step_size"] for group in optimizer.param_groups)
    assert absolute == 0.1 and tenth == pytest.approx(whole / 10)
