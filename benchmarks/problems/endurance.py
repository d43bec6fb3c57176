"""Long runs at small batches, on data as it comes: rare classes, raw units and heavy tails."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import geoopt
import torch
from sklearn.datasets import load_breast_cancer, load_diabetes
from statsmodels.datasets import fair, randhie
from torch import Tensor, nn
from torch.nn import functional as F

from .. import data
from ..data import text, wordnet
from ..harness.options import Options
from . import classic
from .classic import Batch, Params, Problem

Table = tuple[Tensor, Tensor]  # inputs, and targets
Loss = Callable[[Params, Batch], Tensor]
_CPU, _PLAIN = torch.device("cpu"), geoopt.Euclidean()
_NEGATIVES = 10


class Task(NamedTuple):
    build: Callable[[Options], Problem]
    held_out: bool = False  # it played no part in the choice of the defaults' constants
    sparse: bool = False  # its gradients have only some rows


def _problem(
    samples: int,
    batch_size: int,
    draw: Callable[[], list[Tensor]],
    loss: Loss,
    manifold: geoopt.Manifold | None = None,
) -> Problem:
    """With a manifold, the first parameter lies on it."""
    constrained = int(manifold is not None)
    return Problem(
        "", 0.0, samples, batch_size, _CPU, draw, manifold or _PLAIN, loss, None, constrained
    )


def _layer(inputs: int, outputs: int) -> list[Tensor]:
    return [param.detach() for param in nn.Linear(inputs, outputs).parameters()]


def _tensors(*columns: object) -> Table:
    inputs, targets = (torch.tensor(getattr(c, "values", c)).float() for c in columns)
    return inputs, targets


def _labelled(name: str, options: Options) -> Table:
    found = data.load(name, options)
    assert found.labels is not None
    return found.features, found.labels


def _binary(name: str, options: Options) -> Table:
    inputs, labels = _labelled(name, options)
    return inputs, (labels == labels.max()).float()


def _visits() -> Table:
    """The RAND Health Insurance Experiment: 20,190 yearly counts of visits to a doctor."""
    table = randhie.load_pandas()
    return _tensors(table.exog, table.endog)


def _linear(table: Table, batch_size: int, error: Callable[[Tensor, Tensor], Tensor]) -> Problem:
    inputs, targets = table
    return _problem(
        len(inputs),
        batch_size,
        lambda: _layer(inputs.shape[1], 1),
        lambda params, batch: error(F.linear(inputs[batch], *params)[:, 0], targets[batch]),
    )


def _logistic(table: Table, batch_size: int) -> Problem:
    return _linear(table, batch_size, F.binary_cross_entropy_with_logits)


def _rare_event(_: Options) -> Problem:
    """One person in 200 sees a doctor more than 26 times in a year."""
    inputs, visits = _visits()
    return _logistic((inputs, (visits > 26).float()), 24)


def _poisson(table: Table, batch_size: int) -> Problem:
    """Half of the deviance, from a start at 0: a random one can overflow on raw columns."""

    def deviance(scores: Tensor, counts: Tensor) -> Tensor:
        return (scores.exp() - counts * (scores + 1) + counts.xlogy(counts)).mean()

    problem = _linear(table, batch_size, deviance)
    return replace(problem, draw=lambda: [0 * own for own in problem.draw()])


def _word_counts(_: Options) -> Problem:
    """How often a definition has the third most common word, from the counts of rarer ones."""
    bags = wordnet.bags_of_words(200, 30)[0][:30_000]
    counts = torch.zeros(len(bags), 200).scatter_add_(1, bags, torch.ones(bags.shape))
    return _poisson((counts[:, 4:], counts[:, 3]), 8)


def _affairs(_: Options) -> Problem:
    """Fair's survey of 6,366 women. Two thirds of the targets are 0, and the largest is 58."""
    table = fair.load_pandas()
    return _linear(_tensors(table.exog, table.endog), 4, F.mse_loss)


def _scaled_unit_vector(options: Options) -> Problem:
    inputs, labels = _binary("w8a", options)

    def loss(params: Params, batch: Batch) -> Tensor:
        scores = params[1] * (inputs[batch] @ params[0]) + params[2]
        return F.binary_cross_entropy_with_logits(scores, labels[batch])

    def draw() -> list[Tensor]:
        return [F.normalize(torch.randn(inputs.shape[1]), dim=0), torch.ones(()), torch.zeros(())]

    return _problem(len(inputs), 32, draw, loss, geoopt.Sphere())


def _rigid_pose(_: Options) -> Problem:
    """A made-up scan of a 200 mm part, 1 m away, with 0.5 mm of noise and one stray point in 50."""
    generator = torch.Generator().manual_seed(0)
    points = (torch.rand(5000, 3, generator=generator) - 0.5) * torch.tensor([200, 120, 40])
    spin = 0.5 * torch.randn(3, 3, generator=generator)
    spread = torch.where(torch.rand(5000, 1, generator=generator) < 0.02, 20.0, 0.5)
    seen = points @ torch.matrix_exp(spin - spin.T) + torch.tensor([250, -80, 1000])
    seen += spread * torch.randn(5000, 3, generator=generator)
    return _problem(
        len(points),
        8,
        lambda: [torch.eye(3), torch.zeros(3)],
        lambda params, batch: F.huber_loss(points[batch] @ params[0] + params[1], seen[batch]),
        geoopt.EuclideanStiefel(),
    )


def _matching(options: Options) -> Problem:
    """Matches ten of COIL's objects to their views 15 degrees on. A sample is one pixel."""
    views = _labelled("coil20", options)[0].view(20, 72, -1)[:10]
    costs = (views[:, None, 0] - views[None, :, 3]).square().movedim(-1, 0)

    def full_loss(params: Params) -> Tensor:
        """Mass that is missing from a row and a column is put back, or losing it would pay."""
        plan = params[0] / params[0].sum(1, keepdim=True).clamp_min(1)
        plan = plan / plan.sum(0).clamp_min(1)
        rows, columns = ((1 - plan.sum(dim)).relu() for dim in (1, 0))
        plan = plan + rows.outer(columns) / rows.sum().clamp_min(1e-30)
        return (plan * costs.mean(0)).sum()

    problem = _problem(
        len(costs),
        16,
        lambda: [torch.full((10, 10), 0.1)],
        lambda params, batch: (params[0] * costs[batch].mean(0)).sum(),
        geoopt.BirkhoffPolytope(),
    )
    return replace(problem, fast_full_loss=full_loss)


def _factorisation(_: Options) -> Problem:
    """The logarithms of how often two of 1,000 words share a definition, at rank 8."""
    bags = wordnet.bags_of_words(1000)[0]
    present = torch.zeros(len(bags), 1000).scatter_(1, bags, 1.0)[:, 1:]
    counts = present.T.to_sparse() @ present
    pairs = (counts > 2).nonzero()
    targets = counts[pairs[:, 0], pairs[:, 1]].log()

    def loss(params: Params, batch: Batch) -> Tensor:
        left, right = (F.embedding(i, p, sparse=True) for i, p in zip(pairs[batch].T, params))
        return F.mse_loss((left * right).sum(1), targets[batch])

    return _problem(len(pairs), 64, lambda: list(0.1 * torch.randn(2, len(counts), 8)), loss)


def _bag_of_words(_: Options) -> Problem:
    """Softmax regression from 2,000 words to WordNet's 45 classes, of 42 to 14,435 definitions."""
    bags, labels = wordnet.bags_of_words(2000)

    def loss(params: Params, batch: Batch) -> Tensor:
        scores = F.embedding_bag(bags[batch], params[0], mode="sum", sparse=True, padding_idx=0)
        return F.cross_entropy(scores + params[1], labels[batch])

    return _problem(len(bags), 32, lambda: [torch.zeros(2000, 45), torch.zeros(1, 45)], loss)


def _ball_distance(a: Tensor, b: Tensor) -> Tensor:
    """As geoopt's, in a third of its time."""
    room = (1 - a.square().sum(-1)) * (1 - b.square().sum(-1))
    return 2 * (torch.linalg.vector_norm(a - b, dim=-1) * room.rsqrt()).asinh()


def _mammals(space: geoopt.Manifold, width: int) -> Problem:
    """Nickel and Kiela's loss: a mammal is to be nearer to its kinds than to random others."""
    pairs = wordnet.mammals()
    distance = _ball_distance if isinstance(space, geoopt.PoincareBall) else space.dist
    related = torch.eye(nodes := int(pairs.max()) + 1, dtype=torch.bool)
    related[pairs[:, 0], pairs[:, 1]] = True

    def loss(params: Params, batch: Batch, generator: torch.Generator | None = None) -> Tensor:
        own = pairs[batch]
        others = torch.randint(nodes, (len(own), _NEGATIVES), generator=generator)
        points = F.embedding(torch.cat([own, others], 1), params[0], sparse=True)
        scores = -distance(points[:, :1], points[:, 1:])
        excluded = F.pad(related[own[:, :1], others], (1, 0))
        return -scores.masked_fill(excluded, -1e9).log_softmax(1)[:, 0].mean()

    def full_loss(params: Params) -> Tensor:
        return loss(params, torch.arange(len(pairs)).repeat(10), torch.Generator().manual_seed(0))

    problem = _problem(
        len(pairs), 32, lambda: [space.projx(1e-3 * torch.randn(nodes, width))], loss, space
    )
    return replace(problem, fast_full_loss=full_loss)


def _long_tailed_digits(options: Options) -> Problem:
    """MNIST at 14 pixels, with 100 times as many 0s as 9s. A decay keeps the loss above 0."""
    images, labels = _labelled("mnist", options)
    shares = 0.01 ** (labels / 9)
    kept = torch.rand(len(labels), generator=torch.Generator().manual_seed(0)) < shares
    images = F.avg_pool2d(images[kept].view(-1, 28, 28), 2).flatten(1)
    labels = labels[kept].long()

    def loss(params: Params, batch: Batch) -> Tensor:
        scores = F.linear(F.linear(images[batch], *params[:2]).relu(), *params[2:])
        decay = params[0].square().sum() + params[2].square().sum()
        return F.cross_entropy(scores, labels[batch]) + 5e-5 * decay

    return _problem(len(images), 16, lambda: _layer(196, 64) + _layer(64, 10), loss)


def _next_character(_: Options) -> Problem:
    """A small network predicts a character of WordNet's definitions from the four before it."""
    symbols = " ".join(text.load(None).sentences[:1500]).encode("ascii", "ignore")
    windows = torch.tensor(list(symbols)).unfold(0, 5, 1)

    def loss(params: Params, batch: Batch) -> Tensor:
        own = windows[batch]
        hidden = F.linear(F.embedding(own[:, :-1], params[0]).flatten(1), *params[1:3]).tanh()
        return F.cross_entropy(F.linear(hidden, *params[3:]), own[:, -1])

    return _problem(
        len(windows), 32, lambda: [torch.randn(128, 8), *_layer(32, 48), *_layer(48, 128)], loss
    )


def _pca(options: Options) -> Problem:
    """The rows of w8a have from 0 to 114 entries, so a few of them hold much of the variance."""
    return classic.sparse_pca(data.load("w8a", options), 3, 0.0, 4)


TASKS = {
    "logistic, w8a": Task(lambda options: _logistic(_binary("w8a", options), 32)),
    "logistic, phishing": Task(lambda options: _logistic(_binary("phishing", options), 4)),
    "logistic, breast cancer in raw units": Task(
        lambda _: _logistic(_tensors(*load_breast_cancer(return_X_y=True)), 16)
    ),
    "logistic, a rare event": Task(_rare_event),
    "Poisson, visits to a doctor": Task(lambda _: _poisson(_visits(), 16)),
    "least squares, diabetes in raw units": Task(
        lambda _: _linear(_tensors(*load_diabetes(return_X_y=True, scaled=False)), 8, F.mse_loss)
    ),
    "matrix factorisation, word pairs": Task(_factorisation, sparse=True),
    "unit vector with a learnt scale, w8a": Task(_scaled_unit_vector),
    "rigid pose in millimetres": Task(_rigid_pose),
    "linear cost, doubly stochastic": Task(_matching),
    "sparse PCA, MNIST": Task(
        lambda options: classic.sparse_pca(data.load("mnist", options), 10, 0.1)
    ),
    "mammals on the ball": Task(lambda _: _mammals(geoopt.PoincareBall(), 5), sparse=True),
    "network, long-tailed MNIST": Task(_long_tailed_digits),
    "mammals on Lorentz": Task(lambda _: _mammals(geoopt.Lorentz(), 6), sparse=True),
    "logistic, a9a": Task(lambda options: _logistic(_binary("a9a", options), 8), held_out=True),
    "least squares, heavy-tailed survey": Task(_affairs, held_out=True),
    "Poisson, WordNet's word counts": Task(_word_counts, held_out=True),
    "softmax, bags of words": Task(_bag_of_words, held_out=True, sparse=True),
    "PCA, w8a": Task(_pca, held_out=True),
    "sphere classifier, a9a": Task(
        lambda options: classic.classifier(data.load("a9a", options), 0.01, 64), held_out=True
    ),
    "network, next character": Task(_next_character, held_out=True),
}
