"""Lightning, Accelerate, the Trainer and torch.distributed, each the real thing."""

import copy

import lightning
import pandas as pd
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import transformers
from accelerate import Accelerator, DistributedType, FullyShardedDataParallelPlugin
from helpers import (
    STIEFEL,
    assert_identical,
    assert_near,
    closure_of,
    orthogonality_error,
    pca_loss,
    point,
    samples,
    snapshot,
    train,
)
from lightning.pytorch.callbacks import BackboneFinetuning, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from ranks import on_ranks
from safetensors.torch import load_file
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from marsadmm_torch import L1, MARSADMM, Sparsity, huggingface, orthogonal
from marsadmm_torch.lightning import Finalize


class PCA(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.penalty = L1(0.5)
        self.X = point(STIEFEL, 8, 3)
        self.mean = nn.Parameter(torch.zeros(8))

    def forward(self, batch):
        return pca_loss(self.X, batch) + (batch @ self.X @ self.X.T - self.mean).square().mean()

    def training_step(self, batch):
        return self(batch)

    def configure_optimizers(self):
        return MARSADMM([{"params": [self.X], "penalty": self.penalty}, {"params": [self.mean]}])


def loader(size=8):
    torch.manual_seed(1)
    return DataLoader(samples(64, 8), size)


def by_hand(batches, loop):
    model = PCA()
    optimizer = model.configure_optimizers()
    train(optimizer, model, batches, loop)
    return snapshot(optimizer)


def trainer(epochs, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options = dict.fromkeys(quiet, False) | options
    return lightning.Trainer(accelerator="cpu", max_epochs=epochs, **options)


def test_lightning_equals_the_closure_loop_and_resumes(tmp_path):
    first, second = trainer(2), trainer(4)
    first.fit(PCA(), loader())
    first.save_checkpoint(tmp_path / "half.ckpt")
    second.fit(PCA(), loader(), ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert_identical(snapshot(second.optimizers[0]), by_hand([*loader()] * 4, "closure"))


class Recipe(PCA):
    """The recipe that release 0.2 had users paste."""

    def on_train_batch_start(self, batch, index):
        self.optimizers().optimizer.train()

    def on_validation_start(self):
        for optimizer in self.trainer.optimizers:
            optimizer.eval()

    def on_save_checkpoint(self, checkpoint):
        self.optimizers().optimizer.eval()
        checkpoint["state_dict"] = self.state_dict()
        if "optimizer_states" in checkpoint:
            checkpoint["optimizer_states"] = [self.optimizers().optimizer.state_dict()]

    def on_train_end(self):
        self.optimizers().optimizer.eval()

    def validation_step(self, batch):
        self.log("zeros", (self.X == 0).sum().float())


class Bare(PCA):
    validation_step = Recipe.validation_step


@pytest.mark.parametrize("task", [Recipe, Bare])
@pytest.mark.parametrize("validate", [True, False])
def test_lightning_saves_the_sparse_model_and_resumes(tmp_path, validate, task):
    def ours():
        return [Finalize()] if task is Bare else []

    saver = ModelCheckpoint(tmp_path, monitor="zeros" if validate else None, mode="max")
    callbacks = [saver, LearningRateMonitor(log_momentum=True), *ours()]
    first = trainer(8, enable_checkpointing=True, callbacks=callbacks, logger=CSVLogger(tmp_path))
    first.fit(task(), loader(), loader() if validate else None)
    zeros = (torch.load(saver.best_model_path, weights_only=True)["state_dict"]["X"] == 0).sum()
    assert zeros > 3 and (not validate or zeros == saver.best_model_score)
    second = trainer(10, callbacks=ours())
    second.fit(task(), loader(), ckpt_path=saver.best_model_path, weights_only=True)
    second.optimizers[0].train()
    assert_identical(snapshot(second.optimizers[0]), by_hand([*loader()] * 10, "closure"))


class TwoOptimizers(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(8, 6), nn.BatchNorm1d(6), nn.Linear(6, 8))
        self.automatic_optimization = False

    def forward(self, batch):
        return self.net(batch)

    def training_step(self, batch):
        self.zero_grad()
        self.manual_backward((self(batch) - batch).square().mean())
        for optimizer in self.optimizers():
            optimizer.step()

    def configure_optimizers(self):
        return [MARSADMM([self.net[i].weight], penalty=Sparsity(0.5, ramp=20)) for i in (0, 2)]


def test_lightnings_callback_with_two_optimizers_and_batch_norm(tmp_path):
    def fit(epochs, path=None):
        model, logger = TwoOptimizers(), CSVLogger(tmp_path, version=epochs)
        own = trainer(epochs, callbacks=[Finalize(loader(64))], logger=logger, log_every_n_steps=8)
        own.fit(model, loader(), ckpt_path=path, weights_only=True)
        own.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return model

    model, batch = fit(3), next(iter(loader(64)))
    assert all((model.net[i].weight == 0).sum() == 24 for i in (0, 2))
    assert_near(model.net[1].running_mean, model.net[0](batch).mean(0), 1e-5)
    logged = pd.read_csv(tmp_path / "lightning_logs/version_3/metrics.csv")
    assert logged["zeros/1"].max() == 0.5 and 0 < logged["step_size/0"].max() < 1
    assert_identical(fit(5, tmp_path / "3.ckpt").state_dict(), fit(5).state_dict())


class Config(transformers.PretrainedConfig):
    model_type = "orthogonal-pca"


class Pretrained(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.encoder = nn.Linear(8, 3, bias=False)
        self.post_init()
        orthogonal(self.encoder)

    def forward(self, rows, labels=None):
        return {"loss": -self.encoder(rows).square().sum(1).mean()}


class SaveSparse(transformers.TrainerCallback):
    """The recipe that release 0.2 had users paste."""

    def on_step_end(self, args, state, control, optimizer, **_):
        if control.should_save or control.should_training_stop:
            optimizer.eval()

    on_epoch_end = on_step_end


def hugging_face(folder, resume=None, penalty=None, callback=SaveSparse, **options):
    torch.manual_seed(0)
    model, rows = Pretrained(Config()), [{"rows": row, "labels": 0} for row in samples(64, 8)]
    optimizer = MARSADMM(model.parameters(), penalty=penalty or Sparsity(0.5, ramp=20))
    settings = {
        "max_steps": 40,
        "save_steps": 20,
        "max_grad_norm": 0,
        "report_to": "none",
    } | options
    arguments = transformers.TrainingArguments(
        folder, use_cpu=True, lr_scheduler_type="constant", disable_tqdm=True, **settings
    )
    transformers.Trainer(
        model,
        arguments,
        train_dataset=rows,
        eval_dataset=rows,
        optimizers=(optimizer, None),
        callbacks=[callback()],
    ).train(resume)
    return model.encoder.weight


@pytest.mark.parametrize(
    "options", [{}, {"eval_strategy": "steps", "eval_steps": 10, "load_best_model_at_end": True}]
)
@pytest.mark.parametrize("callback", [SaveSparse, huggingface.Finalize])
def test_the_trainer_saves_the_sparse_model_and_resumes(tmp_path, options, callback):
    options = options | {"callback": callback}
    weight = hugging_face(tmp_path, **options)
    half = tmp_path / "checkpoint-20"
    assert (
        (weight == 0).sum()
        == (load_file(half / "model.safetensors")["encoder.weight"] == 0).sum()
        == 12
    )
    assert torch.equal(hugging_face(tmp_path / "again", str(half), **options), weight)

    loaded = Pretrained.from_pretrained(half)
    train(MARSADMM(loaded.parameters()), lambda rows: loaded(rows)["loss"], [*loader()] * 4)
    assert orthogonality_error(loaded.encoder.weight.T) < 1e-5


def test_the_trainers_default_clipping_is_noticed(tmp_path):
    with pytest.warns(UserWarning, match="max_grad_norm=0"):
        hugging_face(tmp_path, penalty=L1(0.1), max_grad_norm=1.0)


@pytest.mark.parametrize(("penalty", "expected"), [(L1(0.1), 1), (Sparsity(0.5), 0)])
def test_the_trainers_callback_warns_of_clipping_at_the_start(tmp_path, recwarn, penalty, expected):
    hugging_face(tmp_path, None, penalty, huggingface.Finalize, max_grad_norm=1.0, max_steps=1)
    assert sum("max_grad_norm=0" in str(warning.message) for warning in recwarn) == expected


class Spread(Bare):
    def on_train_end(self):
        everyone = self.all_gather(self.X.detach())
        assert self.trainer.optimizers[0]._plan.peers.replicas and torch.equal(*everyone)


def fit_under_ddp(tmp_path):
    callbacks = [ModelCheckpoint(tmp_path, "saved"), Finalize()]
    spread = {"strategy": "ddp", "devices": 2, "enable_checkpointing": True}
    trainer(12, callbacks=callbacks, **spread).fit(Spread(), loader())


def test_lightnings_callback_under_ddp(tmp_path):
    on_ranks(fit_under_ddp, tmp_path, dtype=torch.float32)
    assert (
        torch.load(tmp_path / "saved.ckpt", weights_only=True)["state_dict"]["X"] == 0
    ).sum() > 3


@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize(("steps", "evaluating"), [(5, False), (20, False), (20, True)])
@pytest.mark.parametrize("kind", ["defaults", "no penalty", "count", "momentum", "paper", "adamw"])
@pytest.mark.filterwarnings("ignore:.*(single process|finalize could not)")
def test_distributed_checkpoint_resumes_exactly(tmp_path, kind, steps, evaluating, flatten):
    def build():
        model = PCA()
        penalty = {"no penalty": None, "count": Sparsity(0.5)}.get(kind, L1(0.1))
        groups = [{"params": [model.X], "penalty": penalty}, {"params": [model.mean]}]
        if kind == "paper":
            return model, MARSADMM.paper(groups)
        if kind == "adamw":
            return model, MARSADMM.adamw(groups)
        return model, MARSADMM(groups, *((0.01, 0.9) if kind == "momentum" else ()))

    def state(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer, options=options)))

    options, batches = StateDictOptions(flatten_optimizer_state_dict=flatten), [*loader()] * 5
    (model, optimizer), resumed = build(), build()
    train(optimizer, model, batches[:steps])
    if evaluating:
        optimizer.eval()
    dcp.save(state(model, optimizer), checkpoint_id=tmp_path)
    dcp.load(found := state(*resumed), checkpoint_id=tmp_path)
    set_state_dict(
        *resumed,
        model_state_dict=found["model"],
        optim_state_dict=found["optimizer"],
        options=options,
    )
    for each, its_optimizer in ((model, optimizer), resumed):
        train(its_optimizer, each, batches[steps:])
    assert_identical(snapshot(resumed[1]), snapshot(optimizer))


def test_lightning_accumulation_equals_the_plain_loop():
    model = PCA()
    trainer(3, accumulate_grad_batches=2).fit(model, loader())
    assert_near(model.X, by_hand([*loader(16)] * 3, "plain")[0][0], 1e-3)


def test_lightning_manual_optimization_equals_the_plain_loop():
    class Manual(PCA):
        def training_step(self, batch):
            self.optimizers().zero_grad()
            self.manual_backward(self(batch))
            self.optimizers().step()

    model = Manual()
    model.automatic_optimization = False
    trainer(2).fit(model, loader())
    assert torch.equal(model.X, by_hand([*loader()] * 2, "plain")[0][0])


@pytest.mark.parametrize("loop", ["closure", "plain"])
def test_accelerate(tmp_path, loop):
    accelerator, model = Accelerator(cpu=True), PCA()
    model, optimizer, batches = accelerator.prepare(model, model.configure_optimizers(), loader())
    for _ in range(2):
        for batch in batches:

            def closure(batch=batch):
                optimizer.zero_grad()
                accelerator.backward(model(batch))

            optimizer.step(closure if loop == "closure" else closure())
        accelerator.save_state(tmp_path)
        accelerator.load_state(tmp_path)
    assert_identical(snapshot(optimizer), by_hand([*loader()] * 2, loop))


def under_ddp_and_zero():
    rank = dist.get_rank()
    results = {}
    for loop in ("closure", "plain"):
        for as_view in (False, True):
            module = PCA().double()
            model = DistributedDataParallel(module, gradient_as_bucket_view=as_view)
            optimizer = module.configure_optimizers()
            halves = [batch.double().chunk(2)[rank] for batch in loader()] * 3
            train(optimizer, model, halves, loop)
            optimizer.kkt(closure_of(optimizer, lambda m=model, half=halves[0]: m(half)))
            results[loop, as_view] = copy.deepcopy(snapshot(optimizer))

    whole, shared = PCA(), PCA()
    groups = [{"params": [shared.X], "penalty": shared.penalty}, {"params": [shared.mean]}]
    zero, alone = ZeroRedundancyOptimizer(groups, MARSADMM), whole.configure_optimizers()
    for model, optimizer, inner in ((whole, alone, alone), (shared, zero, zero.optim)):
        train(optimizer, model, [*loader()] * 8, "plain")
        inner.finalize()
    assert_identical([*whole.parameters()], [*shared.parameters()])
    assert (shared.X == 0).any()
    with pytest.raises(RuntimeError, match="ZeroRedundancyOptimizer"):
        train(zero, shared, loader())
    return results


def test_two_ranks_stay_identical_and_match_one_process():
    first, second = on_ranks(under_ddp_and_zero, dtype=torch.float32)
    assert_identical(first, second)
    for (loop, _), (params, _) in first.items():
        model = PCA().double()
        train(model.configure_optimizers(), model, [b.double() for b in loader()] * 3, loop)
        for ours, expected in zip(params, model.parameters()):
            assert_near(ours, expected, 1e-9)


def test_a_finished_lightning_run_that_is_started_again_ends_alike(tmp_path):
    models, saver = [PCA(), PCA()], ModelCheckpoint(tmp_path)
    trainer(8, callbacks=[saver, Finalize()], enable_checkpointing=True).fit(models[0], loader())
    trainer(8, callbacks=[Finalize()]).fit(models[1], loader(), ckpt_path=saver.best_model_path)
    assert (models[0].X == 0).any() and torch.equal(models[0].X, models[1].X)


@pytest.mark.parametrize("hook", ["on_before_backward", "on_before_optimizer_step"])
def test_a_checkpoint_in_the_middle_of_a_batch_changes_nothing(tmp_path, hook):
    def save(own, *_):
        if own.global_step in (3, 60):
            own.save_checkpoint(tmp_path / "spike.ckpt")

    saver, models = lightning.pytorch.callbacks.LambdaCallback(**{hook: save}), [PCA(), PCA()]
    for model, more in zip(models, ([], [saver])):
        trainer(8, callbacks=[Finalize(), *more]).fit(model, loader())
    assert torch.equal(models[0].X, models[1].X)
    assert (torch.load(tmp_path / "spike.ckpt")["state_dict"]["X"] == 0).any()


class WithBackbone(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.backbone, self.head = nn.Linear(8, 8), nn.Linear(8, 8)

    def training_step(self, batch):
        return (self.head(self.backbone(batch)) - batch).square().mean()

    def configure_optimizers(self):
        return MARSADMM(self.head.parameters(), penalty=L1(0.001))


def test_lightnings_fine_tuning_multiplies_the_automatic_step_and_resumes(tmp_path):
    def fit(epochs, path=None):
        model, own = WithBackbone(), trainer(epochs, callbacks=[BackboneFinetuning(1), Finalize()])
        own.fit(model, loader(), ckpt_path=path, weights_only=True)
        own.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return model.backbone.weight, own.optimizers[0].param_groups[1]

    weight, group = fit(2)
    assert group["auto_lr"] and group["lr"] == pytest.approx(0.1)
    assert 0 < (weight - WithBackbone().backbone.weight).norm() < 0.1 * weight.norm()
    weight, group = fit(3, tmp_path / "2.ckpt")
    assert group["auto_lr"] and group["step"] == 16


@pytest.mark.parametrize("wrapper", ["Fabric", "Accelerate"])
def test_a_wrapper_and_its_optimizer_agree_on_the_weights(wrapper):
    ends = []
    for wrapped in (False, True):
        model = PCA()
        optimizer = inner = model.configure_optimizers()
        if wrapped and wrapper == "Fabric":
            optimizer = lightning.Fabric(accelerator="cpu", devices=1).setup_optimizers(inner)
        elif wrapped:
            optimizer = Accelerator(cpu=True).prepare(inner)
        for _ in range(8):
            optimizer.eval()
            train(optimizer, model, loader(), "plain")
        getattr(optimizer, "finalize", inner.finalize)()
        ends.append(snapshot(inner))
    assert_identical(*ends)
    assert (model.X == 0).any()


def test_the_trainers_best_model_stays_when_a_finished_job_is_started_again(tmp_path):
    def fit(resume):
        torch.manual_seed(0)
        model, rows = Pretrained(Config()), [{"rows": row, "labels": 0} for row in samples(64, 8)]
        arguments = transformers.TrainingArguments(
            tmp_path,
            **{"num_train_epochs": 3, "eval_strategy": "epoch", "save_strategy": "epoch"},
            **{"load_best_model_at_end": True, "greater_is_better": True, "max_grad_norm": 0},
            **{"use_cpu": True, "disable_tqdm": True, "report_to": "none"},
        )
        optimizers = MARSADMM(model.parameters(), penalty=L1(0.1)), None
        own = transformers.Trainer(model, arguments, None, rows, rows, optimizers=optimizers)
        own.add_callback(huggingface.Finalize())
        own.train(resume)
        own.evaluate()
        assert own.state.best_model_checkpoint.endswith("-8")
        return model.encoder.weight

    for resume in (None, True):
        weight = fit(resume)
        best = load_file(tmp_path / "checkpoint-8/model.safetensors")["encoder.weight"]
        assert torch.equal(weight, best)


def with_the_trainer(folder):
    spread = {"ddp_backend": "gloo"} if dist.is_initialized() else {}
    size = {"per_device_train_batch_size": 32 if spread else 64}
    options = {"callback": huggingface.Finalize} | size | spread
    weight = hugging_face(folder, **options)
    resumed = hugging_face(folder / "again", str(folder / "checkpoint-20"), **options)
    assert_near(resumed, weight, 1e-9)
    return weight.detach()


def test_the_trainer_on_two_ranks(double_on_cpu, tmp_path):
    first, second = on_ranks(with_the_trainer, tmp_path / "two")
    assert torch.equal(first, second) and (first == 0).sum() == 12
    assert_near(first, with_the_trainer(tmp_path / "one"), 1e-6)


def with_accelerate():
    torch.manual_seed(0)
    model = nn.Sequential(orthogonal(nn.Linear(8, 3)), nn.Tanh(), nn.Linear(3, 8))
    weights = {"params": [model[0].weight, model[2].weight], "penalty": Sparsity(0.5, ramp=20)}
    optimizer = MARSADMM([weights, {"params": [model[0].bias, model[2].bias]}])
    if dist.is_initialized():
        accelerator = Accelerator(cpu=True)
        # Accelerate turns FSDP on only where it finds an accelerator.
        accelerator.state.distributed_type = DistributedType.FSDP
        accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin(fsdp_version=2)
        model, optimizer = accelerator.prepare(model, optimizer)
        assert isinstance(model[0].weight, DTensor)
    batches = [batch.double() for batch in samples(240, 8).chunk(30)]
    train(optimizer, lambda batch: (model(batch) - batch).square().mean(), batches, "plain")
    optimizer.eval()
    with torch.no_grad():
        return model(batches[0])


def test_accelerates_fsdp2(double_on_cpu):
    assert_near(on_ranks(with_accelerate)[1], with_accelerate(), 1e-5)
