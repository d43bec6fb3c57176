"""FSDP2 through Lightning's ModelParallelStrategy, on two ranks."""

import lightning
import torch
from helpers import assert_identical, assert_near, orthogonality_error
from lightning.pytorch.strategies import ModelParallelStrategy
from ranks import on_ranks
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

from marsadmm_torch import MARSADMM, Sparsity, orthogonal
from marsadmm_torch.lightning import Finalize


class Task(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(orthogonal(nn.Linear(12, 3)), nn.Tanh(), nn.Linear(3, 12))

    def configure_model(self):
        if self.device_mesh is not None:
            fully_shard(self.net, mesh=self.device_mesh["data_parallel"])

    def training_step(self, batch):
        return (self.net(batch) - batch).square().mean()

    def validation_step(self, batch):
        self.net(batch)

    def configure_optimizers(self):
        layers, count = self.net[::2], Sparsity(0.5, ramp=20, shared=True)
        weights = {"params": [layer.weight for layer in layers], "penalty": count}
        return MARSADMM([weights, {"params": [layer.bias for layer in layers]}])


def fitted(epochs, resume=None, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options |= dict.fromkeys((*quiet, "use_distributed_sampler"), False)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, callbacks=[Finalize()], **options
    )
    rows = torch.randn(64, 12, generator=torch.Generator().manual_seed(1))
    trainer.fit(Task(), DataLoader(rows, 8), DataLoader(rows, 64), ckpt_path=resume)
    return trainer


def on_a_rank(folder):
    def sharded(epochs, resume=None, distributed=True):
        strategy = ModelParallelStrategy(2, 1, save_distributed_checkpoint=distributed)
        return fitted(epochs, resume, strategy=strategy, devices=2)

    def values(trainer):
        return [param.full_tensor() for param in trainer.model.state_dict().values()]

    whole = values(sharded(4))
    for distributed in (True, False):
        sharded(2, None, distributed).save_checkpoint(path := folder / f"{distributed}.ckpt")
        assert_identical(values(sharded(4, path, distributed)), whole)
    return whole


def test_it_finalises_resumes_and_matches_one_process(double_on_cpu, tmp_path):
    found, _ = on_ranks(on_a_rank, tmp_path)
    for ours, expected in zip(found, fitted(4).model.parameters(), strict=True):
        assert_near(ours, expected, 1e-8)
    assert orthogonality_error(found[0].T) < 1e-12
    assert (found[0] == 0).sum() + (found[2] == 0).sum() == 36
