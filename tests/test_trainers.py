"""What a trainer saves and validates, whoever asks and in whatever order."""

import copy
import itertools
import warnings

import lightning
import pytest
import torch
import transformers
from helpers import assert_near, orthogonality_error
from lightning.pytorch import callbacks
from safetensors.torch import load_file
from test_frameworks import Bare, TwoOptimizers, hugging_face, loader, trainer
from torch import nn

from marsadmm_torch import L1, MARSADMM, Sparsity, huggingface
from marsadmm_torch.lightning import Finalize


class Peek(lightning.Callback):
    def on_save_checkpoint(self, trainer, module, checkpoint):
        checkpoint["peeked"] = checkpoint["state_dict"]["X"].clone()


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_every_lightning_checkpoint_is_finalised(tmp_path, order, weights_only):
    saver = callbacks.ModelCheckpoint(tmp_path, save_weights_only=weights_only)
    own, task = [*[Finalize(), Peek()][::order], saver], Bare()
    trainer(6, enable_checkpointing=True, callbacks=own).fit(task, loader())
    saved = torch.load(saver.best_model_path)
    assert torch.equal(saved["state_dict"]["X"], task.X) and (task.X == 0).sum() > 3
    assert weights_only or torch.equal(saved["peeked"], task.X)


@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_an_ema_is_what_is_finalised(tmp_path, order, validate):
    def fit(*more, **options):
        task, own = Bare(), [*[Finalize(), *more][::order], *options.pop("savers", ())]
        trainer(6, callbacks=own, **options).fit(task, loader(), loader() if validate else None)
        return task

    saver = callbacks.ModelCheckpoint(tmp_path)
    task = fit(callbacks.EMAWeightAveraging(decay=0.97), savers=[saver], enable_checkpointing=True)
    saved = torch.load(saver.best_model_path)["state_dict"]
    assert (task.X == 0).any() and orthogonality_error(task.X) < 1e-5
    assert_near(saved["X"], task.X, 1e-6), assert_near(saved["mean"], task.mean, 1e-6)
    assert not validate or task.trainer.callback_metrics["zeros"] == (task.X == 0).sum()
    assert (task.X - fit().X).norm() > 0.01


class EachEpoch(callbacks.WeightAveraging):
    def should_update(self, step_idx=None, epoch_idx=None):
        return epoch_idx is not None


AVERAGES = {
    "each epoch": EachEpoch,
    "each step": lambda: callbacks.EMAWeightAveraging(decay=0.97),
    "late": lambda: callbacks.EMAWeightAveraging(decay=0.9, update_starting_at_step=30),
    "never": lambda: callbacks.EMAWeightAveraging(update_starting_at_step=1000),
}


@pytest.mark.parametrize("name", AVERAGES)
@pytest.mark.parametrize("order", [1, -1])
def test_validating_and_resuming_leave_an_average_as_it_is(tmp_path, order, name):
    def fit(validate, resume=None, **options):
        task, saver = Bare(), callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        chosen = [*[Finalize(), AVERAGES[name]()][::order], saver]
        fitting = trainer(6, callbacks=chosen, enable_checkpointing=True, **options)
        fitting.fit(task, loader(), loader() if validate else None, ckpt_path=resume)
        return task

    task, batch = fit(True), next(iter(loader(64)))
    assert (task.X == 0).any() and task(batch) < Bare()(batch) - 1
    for other in (
        fit(True, tmp_path / "epoch=4.ckpt"),
        fit(True, val_check_interval=3),
        fit(False),
    ):
        assert_near(other.X, task.X, 1e-6), assert_near(other.mean, task.mean, 1e-6)


def test_stochastic_weight_averaging_is_refused():
    own = trainer(2, callbacks=[Finalize(), callbacks.StochasticWeightAveraging(0.1)])
    with pytest.raises(ValueError, match="StochasticWeightAveraging"):
        own.fit(Bare(), loader())
    assert own.global_step == 0


def test_batch_norm_from_an_iterator_and_frozen():
    batch, task = next(iter(loader(64))), TwoOptimizers()
    task.net.append(frozen := nn.BatchNorm1d(8).eval())
    frozen.running_mean.fill_(0.5)
    task.validation_step = lambda *_: None
    own = trainer(3, callbacks=[Finalize(itertools.islice(loader(64), 1))])
    own.fit(task, loader(), loader())
    assert_near(task.net[1].running_mean, task.net[0](batch).mean(0), 1e-5)
    assert (frozen.running_mean == 0.5).all() and not frozen.training
    with pytest.raises(ValueError, match="used up"):
        Finalize(iter(()))


@pytest.mark.parametrize(("ramp", "expected"), [(30, 0), (100, 1)])
def test_only_a_ramp_that_is_too_long_is_reported(tmp_path, ramp, expected):
    task, count = Bare(), Sparsity(0.5, ramp=ramp)
    task.penalty = count
    options = {"eval_strategy": "steps", "eval_steps": 5}
    for fit in (
        lambda: trainer(5, callbacks=[Finalize()]).fit(task, loader(), loader()),
        lambda: hugging_face(tmp_path, None, count, huggingface.Finalize, **options),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit()
        said = [str(own.message) for own in caught if "ramp=" in str(own.message)]
        assert sum("has only 40" in own for own in said) == expected and bool(said) == expected


def test_a_later_callback_of_the_trainer_saves_the_finalised_model(tmp_path):
    class Later(huggingface.Finalize):
        def on_step_end(self, args, state, control, **given):
            super().on_step_end(args, state, control, **given)
            control.should_save |= state.global_step == 33
            if state.global_step == 5:
                copy.deepcopy(given["model"]).state_dict()
                assert given["model"].encoder.weight.all()  # a copy has no say

    weight = hugging_face(tmp_path, None, L1(0.5), Later)
    assert (load_file(tmp_path / "checkpoint-33/model.safetensors")["encoder.weight"] == 0).any()
    resumed = hugging_face(tmp_path / "again", str(tmp_path / "checkpoint-20"), L1(0.5), Later)
    assert torch.equal(weight, resumed)


@pytest.mark.parametrize("change", ["no pooler", "another pooler", "an extra head"])
def test_parts_that_the_cut_does_not_touch(change):
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 64}
    config = transformers.BertConfig(vocab_size=50, num_hidden_layers=1, **sizes)
    model = transformers.BertModel(config, add_pooling_layer=change != "no pooler").eval()
    if change != "no pooler":
        setattr(model, "pooler" if "pooler" in change else "head", nn.Linear(16, 3))
    MARSADMM(huggingface.pruning_groups(model, neurons=0.5, ramp=0)).finalize()
    small, tokens = huggingface.shrink(model), torch.randint(50, (2, 8))
    assert small.config.intermediate_size == 32
    assert small.state_dict().keys() == model.state_dict().keys()
    assert not set(small.parameters()) & set(model.parameters())
    torch.testing.assert_close(small(tokens).to_tuple(), model(tokens).to_tuple())


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.AdamW])
def test_another_optimizers_maximize_is_kept(kind):
    x, other = (nn.Parameter(torch.ones(3)) for _ in range(2))
    theirs = kind([x], 0.1, maximize=True, **({"momentum": 0.9} if kind is torch.optim.SGD else {}))
    x.grad = other.grad = torch.tensor([1.0, -2, 3])
    theirs.step()
    other.data.copy_(x)
    (ours := MARSADMM([other])).load_state_dict(saved := copy.deepcopy(theirs.state_dict()))
    theirs.step(), ours.step()
    assert_near(x, other, 1e-6)
    saved["param_groups"][0]["caution"] = True
    with pytest.warns(UserWarning, match="caution=True, which has no effect"):
        ours.load_state_dict(saved)
    saved["param_groups"][0]["differentiable"] = True
    with pytest.raises(ValueError, match="differentiable"):
        ours.load_state_dict(saved)
