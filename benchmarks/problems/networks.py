"""Small networks of the kinds that people train, as problems. Their first weights are orthonormal.

Each is a function of a list of tensors, so that every method starts from the same numbers.
"""

import argparse
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pydoc_data.topics import topics

import geoopt
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data import Dataset
from .classic import Batch, Params, Problem, orthonormal

_EVALUATED = 4096  # samples in the objective, evenly spaced
_CONTEXT = 32


def _problem(
    name: str,
    mu: float,
    samples: int,
    batch_size: int,
    device: torch.device,
    constrained: int,
    draw: Callable[[], list[Tensor]],
    loss: Callable[[Params, Batch], Tensor],
) -> Problem:
    spaced = slice(None, None, max(samples // _EVALUATED, 1))
    return Problem(
        *(name, mu, samples, batch_size, device, draw, geoopt.EuclideanStiefel(), loss),
        fast_full_loss=lambda params: loss(params, spaced),
        constrained=constrained,
    )


def _linear(inputs: int, outputs: int) -> list[Tensor]:
    return [param.detach() for param in nn.Linear(inputs, outputs).parameters()]


def _gain_and_bias(width: int) -> list[Tensor]:
    return [torch.ones(width), torch.zeros(width)]


def _images(data: Dataset) -> tuple[Tensor, Tensor]:
    assert data.labels is not None
    side = round(data.features.shape[1] ** 0.5)
    pixels = (data.features - data.features.mean()) / data.features.std()
    return pixels.view(-1, side, side), data.labels.long()


def cnn(data: Dataset, mu: float = 1e-4) -> Problem:
    """Three convolutions with BatchNorm. The objective uses the statistics of its own samples."""
    images, labels = _images(data)
    widths = [1, 16, 32, 32]
    sizes = [5, 3, 3]

    def draw() -> list[Tensor]:
        kernels = [orthonormal(a * k * k, b) for a, b, k in zip(widths, widths[1:], sizes)]
        norms = [tensor for width in widths[1:] for tensor in _gain_and_bias(width)]
        return kernels + norms + _linear(4 * widths[-1], int(labels.max()) + 1)

    def loss(params: Params, batch: Batch) -> Tensor:
        hidden = images[batch][:, None]
        for i, k in enumerate(sizes):
            kernel = params[i].T.reshape(widths[i + 1], widths[i], k, k)
            hidden = F.conv2d(hidden, kernel, stride=2, padding=k // 2)
            gain, bias = params[3 + 2 * i : 5 + 2 * i]
            hidden = F.batch_norm(hidden, None, None, gain, bias, training=True).relu()
        pooled = F.adaptive_avg_pool2d(hidden, 2).flatten(1)
        return F.cross_entropy(F.linear(pooled, *params[-2:]), labels[batch])

    return _problem(f"{data.name} CNN", mu, len(images), 32, images.device, 3, draw, loss)


def rnn(data: Dataset, mu: float = 1e-4, shift: int = 0) -> Problem:
    """An orthogonal ReLU RNN that reads an image by rows, moved `shift` pixels to the right."""
    images, labels = _images(data)
    images, width = images.roll(shift, 2), 64

    def draw() -> list[Tensor]:
        outer = _linear(images.shape[2], width) + _linear(width, int(labels.max()) + 1)
        return [orthonormal(width, width), *outer]

    def loss(params: Params, batch: Batch) -> Tensor:
        rows = F.linear(images[batch], *params[1:3]).unbind(1)
        hidden = torch.zeros_like(rows[0])
        for row in rows:
            hidden = row.addmm(hidden, params[0]).relu()
        return F.cross_entropy(F.linear(hidden, *params[3:]), labels[batch])

    return _problem(f"{data.name} RNN", mu, len(images), 64, images.device, 1, draw, loss)


def _passages(code: bool, device: torch.device) -> Tensor:
    """Python's own manual, or some of its source, in rows of ASCII codes."""
    text = inspect.getsource(argparse) if code else " ".join(" ".join(topics.values()).split())
    symbols = torch.tensor(list(text.encode("ascii", "ignore")), device=device)
    return symbols.unfold(0, _CONTEXT + 1, _CONTEXT)


def transformer(device: torch.device, mu: float = 1e-5, code: bool = False) -> Problem:
    """Two blocks that predict the next character, with orthonormal attention outputs and MLPs."""
    passages, width, heads = _passages(code, device), 48, 4

    def draw() -> list[Tensor]:
        params = [orthonormal(n * width, width) for _ in range(2) for n in (1, 3)]
        for _ in range(2):
            params += _gain_and_bias(width) + _linear(width, 3 * width)
            params += _gain_and_bias(width) + _linear(3 * width, width)
        params += [torch.randn(128, width), 0.02 * torch.randn(_CONTEXT, width)]
        return params + _gain_and_bias(width) + _linear(width, 128)

    def loss(params: Params, batch: Batch) -> Tensor:
        text = passages[batch]
        hidden = F.embedding(text[:, :-1], params[20]) + params[21]
        for i in range(2):
            own = params[4 + 8 * i : 12 + 8 * i]
            mixed = F.linear(F.layer_norm(hidden, [width], own[0], own[1]), *own[2:4])
            q, k, v = mixed.unflatten(2, (3, heads, -1)).permute(2, 0, 3, 1, 4)
            attended = F.scaled_dot_product_attention(q, k, v, is_causal=True)
            hidden = hidden + attended.transpose(1, 2).flatten(2) @ params[2 * i]
            wide = F.linear(F.layer_norm(hidden, [width], own[4], own[5]), params[2 * i + 1])
            hidden = hidden + F.linear(F.gelu(wide), *own[6:])
        logits = F.linear(F.layer_norm(hidden, [width], params[22], params[23]), *params[24:])
        return F.cross_entropy(logits.flatten(0, 1), text[:, 1:].flatten())

    return _problem("text transformer", mu, len(passages), 12, device, 4, draw, loss)


def gru(device: torch.device, mu: float = 1e-5) -> Problem:
    """A character GRU whose three recurrent gates form one orthonormal matrix."""
    passages, width = _passages(False, device), 48

    def draw() -> list[Tensor]:
        outer = _linear(16, 3 * width) + _linear(width, 128)
        return [orthonormal(3 * width, width), torch.randn(128, 16), *outer]

    def loss(params: Params, batch: Batch) -> Tensor:
        text = passages[batch, :13]
        inputs = F.linear(F.embedding(text[:, :-1], params[1]), *params[2:4])
        states = [inputs.new_zeros(len(text), width)]
        for given in inputs.unbind(1):
            a, b = given.chunk(3, 1), F.linear(states[-1], params[0]).chunk(3, 1)
            candidate = (a[2] + (a[0] + b[0]).sigmoid() * b[2]).tanh()
            states.append(candidate.lerp(states[-1], (a[1] + b[1]).sigmoid()))
        logits = F.linear(torch.stack(states[1:], 1), *params[4:])
        return F.cross_entropy(logits.flatten(0, 1), text[:, 1:].flatten())

    return _problem("text GRU", mu, len(passages), 32, device, 1, draw, loss)


def autoencoder(data: Dataset, mu: float = 1e-3) -> Problem:
    """A tanh autoencoder with an orthonormal encoder."""
    z = data.features - data.features.mean(0)

    def draw() -> list[Tensor]:
        return [orthonormal(z.shape[1], 16), *_linear(16, 48), *_linear(48, z.shape[1])]

    def loss(params: Params, batch: Batch) -> Tensor:
        hidden = F.linear(z[batch] @ params[0], *params[1:3]).tanh()
        return (F.linear(hidden, *params[3:]) - z[batch]).square().sum(1).mean()

    return _problem(f"{data.name} autoencoder", mu, len(z), 32, z.device, 1, draw, loss)


def fine_tuning(before: Problem, after: Problem, steps: int) -> Problem:
    """`after`, from where `steps` of RiemannianAdam on `before` end."""

    @cache
    def trained() -> list[Tensor]:
        params, batches = before.start(100), before.batches(100)
        optimizer = geoopt.optim.RiemannianAdam([{"params": param} for param in params])
        for step in range(steps):
            for index, group in enumerate(optimizer.param_groups):
                # On Stiefel its lr is the length of the whole matrix's step, not of an entry's.
                entries = params[index].numel() if index < before.constrained else 1
                group["lr"] = 0.005 * entries**0.5 * min((step + 1) / 40, 1 - step / steps)
            optimizer.zero_grad()
            (before.loss(params, next(batches)) + before.penalty(params)).backward()
            optimizer.step()
        return [param.detach() for param in params]

    name = f"{after.name}, fine-tuned"
    return replace(after, name=name, draw=lambda: [param.clone() for param in trained()])


def unconstrained(problem: Problem) -> Problem:
    """The same network and start, with no manifold and no penalty."""
    return replace(problem, name=f"{problem.name}, plain", mu=0.0, constrained=0)
