"""A pretrained encoder with its text, and the problems that are made from the two."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geoopt
import torch
import transformers
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional as F

from ..data import DataError, text
from ..harness.options import Options
from .classic import Batch, Params, Problem, orthonormal

BATCH = 16
_DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_LENGTH, _TRAINING, _HELD_OUT = 16, 3200, 800  # tokens of a sentence, and sentences
_RANK = 8


class Encoder:
    """Its sentences are cut to one length, so that none needs padding."""

    def __init__(self, options: Options) -> None:
        source, self.device = options.model or _DEFAULT_MODEL, options.device
        try:
            tokenizer = transformers.AutoTokenizer.from_pretrained(source)
            model = transformers.AutoModel.from_pretrained(source, dtype=torch.float32)
        except (OSError, ValueError) as error:
            raise DataError(f"the model {source} could not be loaded: {error}") from error
        self.model, self.text = model.eval().to(self.device), text.load(options.text)
        self.name = f"{Path(source).name} on {self.text.name}"
        tokens = tokenizer(self.text.sentences[: 5 * (_TRAINING + _HELD_OUT)])["input_ids"]
        rows = [
            (ids[: _LENGTH - 1] + ids[-1:], label)
            for ids, label in zip(tokens, self.text.labels)
            if len(ids) >= _LENGTH
        ][: _TRAINING + _HELD_OUT]
        if len(rows) < 2 * BATCH:
            raise DataError(f"the text needs {2 * BATCH} sentences of {_LENGTH} tokens or more")
        self.ids, self.labels = (torch.tensor(part, device=self.device) for part in zip(*rows))
        self.training = len(rows) * _TRAINING // (_TRAINING + _HELD_OUT)
        self.held_out = slice(self.training, None)
        self.width, self.classes = model.config.hidden_size, max(self.text.labels) + 1

    def embed(self, model: nn.Module, batch: Batch) -> Tensor:
        return model(self.ids[batch]).last_hidden_state.mean(1)


def blocks(model: nn.Module) -> nn.ModuleList:
    """The transformer's layers."""
    lists = [module for module in model.modules() if isinstance(module, nn.ModuleList)]
    return max(lists, key=lambda layers: sum(param.numel() for param in layers.parameters()))


def linears(model: nn.Module) -> list[nn.Linear]:
    return [module for module in blocks(model).modules() if isinstance(module, nn.Linear)]


class Classifier(nn.Module):
    """A copy of the encoder with a new head. The embeddings are frozen."""

    def __init__(self, encoder: Encoder) -> None:
        super().__init__()
        self.encoder, self.body = encoder, copy.deepcopy(encoder.model).requires_grad_(False)
        self.head = nn.Linear(encoder.width, encoder.classes).to(encoder.device)
        blocks(self.body).requires_grad_(True)

    def forward(self, batch: Batch) -> Tensor:
        logits = self.head(self.encoder.embed(self.body, batch))
        return F.cross_entropy(logits, self.encoder.labels[batch])


class _LowRank(nn.Module):
    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen, self.down = frozen, nn.Linear(frozen.in_features, _RANK, bias=False)
        self.up = nn.Parameter(torch.zeros(frozen.out_features, _RANK))

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + 2 * F.linear(self.down(x), self.up)


def _with_lora(encoder: Encoder) -> Classifier:
    classifier = Classifier(encoder)
    for module in list(blocks(classifier.body.requires_grad_(False)).modules()):
        for name, child in module.named_children():
            if isinstance(child, nn.Linear):
                setattr(module, name, _LowRank(child))
    return classifier.to(encoder.device)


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


def fine_tuning(encoder: Encoder, lora: bool) -> Problem:
    build: Any = _with_lora if lora else Classifier
    name = f"{encoder.name}, {'LoRA' if lora else 'all weights'}"
    return _as_problem(name, lambda: build(encoder), encoder.training, BATCH, encoder.device)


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
    middle = blocks(encoder.model)[len(blocks(encoder.model)) // 2]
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
