"""The problems that are made from a pretrained encoder and its text."""

from collections.abc import Callable

import geoopt
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional as F

from .classic import Batch, Params, Problem, orthonormal
from .pretrained import Encoder, blocks


class _PostNorm(nn.Module):
    """Predicts the next byte."""

    def __init__(self, passages: Tensor, width: int, layers: int) -> None:
        super().__init__()
        self.passages, context = passages, passages.shape[1] - 1
        self.symbols, self.places = nn.Embedding(256, width), nn.Embedding(context, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0.0, batch_first=True)
            for _ in range(layers)
        )
        self.head = nn.Linear(width, 256)
        self.mask = nn.Transformer.generate_square_subsequent_mask(context, passages.device)

    def forward(self, batch: Batch) -> Tensor:
        passage = self.passages[batch]
        hidden = self.symbols(passage[:, :-1]) + self.places.weight
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return F.cross_entropy(self.head(hidden).flatten(0, 1), passage[:, 1:].flatten())


def _as_problem(
    name: str, build: Callable[[], nn.Module], samples: int, size: int, device: torch.device
) -> Problem:
    """From a module that gives a batch's loss. Its samples past `samples` are held out."""
    module = build().to(device)
    names = [name for name, param in module.named_parameters() if param.requires_grad]

    def loss(params: Params, batch: Batch) -> Tensor:
        return functional_call(module, dict(zip(names, params)), (batch,))

    return Problem(
        name=name,
        mu=0.0,
        samples=samples,
        batch_size=size,
        device=device,
        draw=lambda: [param.detach() for param in build().parameters() if param.requires_grad],
        manifold=geoopt.Euclidean(),
        loss=loss,
        fast_full_loss=lambda params: loss(params, slice(samples, None)),
        constrained=0,
    )


def post_norm(encoder: Encoder, width: int = 256, layers: int = 6) -> Problem:
    """A transformer from scratch, on the encoder's text."""
    symbols = list(" ".join(encoder.text.sentences[:4000]).encode())
    passages = torch.tensor(symbols, device=encoder.device).unfold(0, 33, 32)
    name = f"post-norm transformer {width}x{layers} on {encoder.text.name}"
    samples = max(len(passages) - 400, len(passages) * 4 // 5)
    return _as_problem(name, lambda: _PostNorm(passages, width, layers), samples, 8, encoder.device)


def _four_bits(x: Tensor) -> Tensor:
    """Each row on its own symmetric grid. The gradient passes straight through the rounding."""
    unit = x.abs().amax(-1, keepdim=True) / 7
    scaled = x / unit
    return (scaled + (scaled.round() - scaled).detach()) * unit


def rotation(encoder: Encoder) -> Problem:
    """An orthogonal R that keeps q(x R) q(W R)' near x W', for the widest middle layer."""
    stack = list(blocks(encoder.model).children())
    middle = stack[len(stack) // 2]
    layers = [module for module in middle.modules() if isinstance(module, nn.Linear)]
    layer, seen = max(layers, key=lambda own: own.out_features), []
    with torch.no_grad(), layer.register_forward_pre_hook(lambda _, given: seen.append(given[0])):
        encoder.embed(encoder.model, slice(1000))
    inputs, weight = seen[0].flatten(0, 1), layer.weight.detach()
    outputs, samples = inputs @ weight.T, len(inputs) * 4 // 5

    def loss(params: Params, batch: Batch) -> Tensor:
        rounded = _four_bits(inputs[batch] @ params[0]) @ _four_bits(weight @ params[0]).T
        return (rounded - outputs[batch]).square().sum() / outputs[batch].square().sum()

    return Problem(
        name=f"{encoder.name}, rotation",
        mu=0.0,
        samples=samples,
        batch_size=256,
        device=encoder.device,
        draw=lambda: [orthonormal(layer.in_features, layer.in_features)],
        manifold=geoopt.EuclideanStiefel(),
        loss=loss,
        fast_full_loss=lambda params: loss(params, slice(samples, None)),
    )
