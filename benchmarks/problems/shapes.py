"""The parameters of well-known models, for measuring a step."""

import torch
from torch import Tensor, nn

from marsadmm_torch import orthogonal


def gpt2(layers: int = 12, width: int = 768, symbols: int = 50257) -> list[Tensor]:
    block: list[tuple[int, ...]] = [(n * width,) for n in (1, 1, 1, 1, 1, 1, 3, 4)]
    block += [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
    shapes = [(symbols, width), (1024, width), (width,), (width,), *block * layers]
    return [nn.Parameter(torch.empty(shape).normal_(std=0.02)) for shape in shapes]


def encoder(layers: int = 8, width: int = 384) -> list[Tensor]:
    layer = nn.TransformerEncoderLayer(width, 4, 4 * width)
    return list(nn.TransformerEncoder(layer, layers, enable_nested_tensor=False).parameters())


def orthogonal_resnet(depth: int = 50) -> list[Tensor]:
    import torchvision  # slow to import

    model = torchvision.models.get_model(f"resnet{depth}")
    for module in model.modules():
        if isinstance(module, nn.Conv2d | nn.Linear):
            orthogonal(module)
    return list(model.parameters())
