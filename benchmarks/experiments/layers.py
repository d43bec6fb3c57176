"""torchvision's ResNet-18 with orthonormal, half-zero weights, beside torch's parametrization."""

import statistics
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torchvision.models import resnet18

from marsadmm_torch import MARSADMM, Sparsity, orthogonal

from ..harness import report
from ..harness.options import Options
from ..harness.runner import now


class _Folding(nn.Module):
    """torch's parametrization would make each 3 x 3 slice orthogonal. This gives it the filters."""

    def __init__(self, shape: torch.Size) -> None:
        super().__init__()
        self.shape = shape
        # Its default, Householder reflections, takes many minutes for one backward pass.
        self.matrix: Any = parametrizations.orthogonal(
            nn.Linear(shape[1:].numel(), shape[0], False), orthogonal_map="cayley"
        )

    def forward(self, _: torch.Tensor) -> torch.Tensor:
        return self.matrix.weight.reshape(self.shape)


def _layers(model: nn.Module) -> list[nn.Conv2d | nn.Linear]:
    return [layer for layer in model.modules() if isinstance(layer, nn.Conv2d | nn.Linear)]


def _build(name: str, device: torch.device) -> tuple[nn.Module, torch.optim.Optimizer]:
    torch.manual_seed(0)
    model = resnet18(num_classes=10).to(device)
    if name == "ours":
        weights = [orthogonal(layer).weight for layer in _layers(model)]
        others = [param for param in model.parameters() if param.ndim == 1]
        optimizer = MARSADMM(others)
        optimizer.add_param_group({"params": weights, "penalty": Sparsity(0.5, ramp=20)})
        return model, optimizer
    for layer in _layers(model) if "parametrization" in name else []:
        parametrize.register_parametrization(
            layer, "weight", _Folding(layer.weight.shape).to(device)
        )
    return model, torch.optim.Adam(model.parameters())


def main(options: Options) -> None:
    device, table = options.device, []
    generator = torch.Generator().manual_seed(0)
    images = torch.randn(16, 3, 32, 32, generator=generator).to(device)
    labels = torch.randint(10, (16,), generator=generator).to(device)
    steps = {"ours": 40, "Adam, torch's parametrization": 2, "Adam, no constraint": 6}
    for name, count in steps.items():
        (model, optimizer), seconds, losses = _build(name, device), [], []
        for _ in range(2 if options.quick else count):
            began = now(device)
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(images), labels)
            loss.backward()
            optimizer.step()
            seconds.append(now(device) - began)
            losses.append(loss.item())
        row = {"method": name, "seconds a step": f"{statistics.fmean(seconds[1:]):.2f}"}
        table.append(row | {"loss": f"{losses[0]:.2f} to {losses[-1]:.2g} in {len(losses)} steps"})
        if isinstance(optimizer, MARSADMM):
            began = now(device)
            optimizer.finalize()
            table[-1]["finalize, seconds"] = f"{now(device) - began:.1f}"
            stock = resnet18(num_classes=10)
            stock.load_state_dict(model.state_dict())
            matrices = [layer.weight.detach().flatten(1).double() for layer in _layers(stock)]
            grams = [m @ m.T if len(m) < m.shape[1] else m.T @ m for m in matrices]
            error = max(float((gram - torch.eye(len(gram))).abs().max()) for gram in grams)
            zeros = [float((m == 0).double().mean()) for m in matrices]
            table[-1]["in a stock model"] = (
                f"{min(zeros):.2%} to {max(zeros):.2%} zeros, orthonormal to {error:.0e}"
            )
    report.show(table, options, "layers", seeds=1)
