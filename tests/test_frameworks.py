"""Lightning, Accelerate and torch.distributed, each the real thing."""

import copy

import lightning
import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from helpers import (
    STIEFEL,
    assert_identical,
    assert_near,
    closure_of,
    pca_loss,
    point,
    samples,
    snapshot,
    train,
)
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from marsadmm_torch import L1, MARSADMM


class PCA(lightning.LightningModule):
    def __init__(self, penalised=True):
        super().__init__()
        torch.manual_seed(0)
        self.penalty = L1(0.1) if penalised else None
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


def by_hand(batches, loop, penalised=True):
    model = PCA(penalised)
    optimizer = model.configure_optimizers()
    train(optimizer, model, batches, loop)
    return snapshot(optimizer)


def trainer(epochs, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options |= dict.fromkeys(quiet, False)
    return lightning.Trainer(accelerator="cpu", max_epochs=epochs, **options)


def test_lightning_equals_the_closure_loop_and_resumes(tmp_path):
    first, second = trainer(2), trainer(4)
    first.fit(PCA(), loader())
    first.save_checkpoint(tmp_path / "half.ckpt")
    second.fit(PCA(), loader(), ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert_identical(snapshot(second.optimizers[0]), by_hand([*loader()] * 4, "closure"))


def test_lightning_accumulation_equals_the_plain_loop():
    model = PCA(penalised=False)  # with a penalty, the plain loop takes longer steps
    trainer(3, accumulate_grad_batches=2).fit(model, loader())
    assert_near(model.X, by_hand([*loader(16)] * 3, "plain", penalised=False)[0][0], 1e-4)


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


def _rank(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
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
    torch.save(results, folder / f"{rank}.pt")

    sharded = fully_shard(nn.Linear(4, 4), mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(TypeError, match="FSDP, DTensor"):
        MARSADMM(sharded.parameters())
    dist.destroy_process_group()


def test_two_ranks_stay_identical_and_match_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if torch.backends.mps.is_built() else "lo")
    torch.multiprocessing.spawn(_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_identical(first, second)
    for (loop, _), (params, _) in first.items():
        model = PCA().double()
        train(model.configure_optimizers(), model, [b.double() for b in loader()] * 3, loop)
        for ours, expected in zip(params, model.parameters()):
            assert_near(ours, expected, 1e-9)
