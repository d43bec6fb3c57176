"""The runs that the distributed checkpoints in fixtures/ hold. Do not change them."""

import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict

from marsadmm_torch import L1, MARSADMM, Sparsity, orthogonal

KINDS = ["defaults", "evaluating", "count", "momentum", "lr", "adamw"]


def build(kind):
    torch.manual_seed(0)
    model = orthogonal(nn.Linear(6, 3).double())
    penalty = Sparsity(0.5, ramp=20) if kind == "count" else L1(0.05)
    groups = [{"params": [model.weight], "penalty": penalty}, {"params": [model.bias]}]
    if kind == "adamw":
        return model, MARSADMM.adamw(groups, 0.01)
    return model, MARSADMM(groups, *{"momentum": (0.01, 0.9), "lr": (0.01,)}.get(kind, ()))


def advance(model, optimizer, steps):
    for step in steps:
        batch = (torch.arange(48, dtype=torch.float64).view(8, 6) ** 2 + step).sin()
        optimizer.zero_grad()
        (model(batch) - batch[:, :3] - 1).square().mean().backward()
        optimizer.step()


def state_of(model, optimizer, flatten):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer, options=options)))
