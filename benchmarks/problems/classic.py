"""Problems of the form: mean loss + mu |x|_1, with x the first parameter, or the first few."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, linear, normalize

from ..data import Dataset

Batch = Tensor | slice
Params = Sequence[Tensor]
EVERYTHING = slice(None)


@dataclass
class Problem:
    name: str
    mu: float
    samples: int
    batch_size: int
    device: torch.device
    draw: Callable[[], list[Tensor]]  # a random start, on the CPU
    manifold: geoopt.Manifold
    loss: Callable[[Params, Batch], Tensor]
    fast_full_loss: Callable[[Params], Tensor] | None = None
    constrained: int = 1  # how many parameters are on the manifold and penalised

    def start(self, seed: int) -> list[Tensor]:
        torch.manual_seed(seed)
        return [
            geoopt.ManifoldParameter(tensor.to(self.device), manifold=self.manifold)
            if index < self.constrained
            else nn.Parameter(tensor.to(self.device))
            for index, tensor in enumerate(self.draw())
        ]

    def batches(self, seed: int) -> Iterator[Batch]:
        """Reshuffled epochs, without end."""
        if self.batch_size >= self.samples:
            yield from repeat(EVERYTHING)
        generator = torch.Generator().manual_seed(seed)
        while True:
            order = torch.randperm(self.samples, generator=generator).to(self.device)
            for start in range(0, self.samples - self.batch_size + 1, self.batch_size):
                yield order[start : start + self.batch_size]

    def full_loss(self, params: Params) -> Tensor:
        return self.fast_full_loss(params) if self.fast_full_loss else self.loss(params, EVERYTHING)

    def penalty(self, params: Params) -> Tensor | float:
        norms = [param.abs().sum() for param in params[: self.constrained] if self.mu]
        return self.mu * sum(norms[1:], norms[0]) if norms else 0.0

    @torch.no_grad()
    def objective(self, params: Params) -> float:
        return float(self.full_loss(params) + self.penalty(params))


def orthonormal(n: int, p: int, generator: torch.Generator | None = None) -> Tensor:
    return torch.linalg.qr(torch.randn(n, p, generator=generator)).Q


def sparse_pca(data: Dataset, p: int, mu: float, batch_size: int = 50) -> Problem:
    """The mean of |z - X X'z|^2 = |z|^2 - |X'z|^2 over centred samples z."""
    z = data.features - data.features.mean(0)
    samples, n = z.shape
    variance = z.square().sum(1).mean()

    def loss(params: Params, batch: Batch) -> Tensor:
        scores = z[batch] @ params[0]
        return variance - scores.square().sum() / len(scores)

    problem = Problem(
        *(f"{data.name} p={p} mu={mu}", mu, samples, batch_size, z.device),
        *(lambda: [orthonormal(n, p)], geoopt.EuclideanStiefel(), loss),
    )
    if n < samples:
        covariance = z.T @ z / samples
        problem.fast_full_loss = lambda x: variance - (x[0] * (covariance @ x[0])).sum()
    return problem


def as_sum(problem: Problem, reading: str = "unbiased") -> Problem:
    """The loss summed over the samples, as the paper prints it. `reading` scales a batch's."""
    factor = {"unbiased": problem.samples, "batch sum": problem.batch_size, "batch mean": 1}[
        reading
    ]

    def loss(params: Params, batch: Batch) -> Tensor:
        return problem.loss(params, batch) * factor

    name = f"{problem.name}, sum" + ("" if reading == "unbiased" else f" ({reading})")
    return replace(
        problem,
        name=name,
        loss=loss,
        fast_full_loss=lambda params: problem.samples * problem.full_loss(params),
    )


def gaussian_data(samples: int, n: int, device: torch.device) -> Dataset:
    """Section 5.1's synthetic data: each sample is centred, then scaled to unit length."""
    z = torch.randn(samples, n, generator=torch.Generator().manual_seed(0))
    z = normalize(z - z.mean(1, keepdim=True), dim=1)
    return Dataset(f"synthetic {samples}x{n}", z.to(device), None)


def classifier(data: Dataset, mu: float, batch_size: int = 100) -> Problem:
    """The mean of (1 - sigmoid(b a'x))^2, with x on the sphere."""
    signed = data.signed()
    samples, n = signed.shape
    return Problem(
        *(f"{data.name} mu={mu}", mu, samples, batch_size, signed.device),
        lambda: [normalize(torch.randn(n), dim=0)],
        geoopt.Sphere(),
        lambda params, batch: torch.sigmoid(-(signed[batch] @ params[0])).square().mean(),
    )


def noisy_labels(samples: int, n: int, variance: float, device: torch.device) -> Dataset:
    """Section 5.2's synthetic data, with features uniform on [0, 1]."""
    generator = torch.Generator().manual_seed(0)
    truth = normalize(torch.randn(n, generator=generator), dim=0)
    features = torch.rand(samples, n, generator=generator)
    labels = features @ truth + variance**0.5 * torch.randn(samples, generator=generator) > 0
    name = f"synthetic {samples}x{n} var={variance}"
    return Dataset(name, features.to(device), labels.float().to(device))


def network(data: Dataset, widths: Sequence[int], mu: float, batch_size: int) -> Problem:
    """A ReLU network on centred features, its first layer orthonormal and penalised."""
    assert data.labels is not None
    z, labels = data.features - data.features.mean(0), data.labels.long()
    sizes = [*widths, int(labels.max()) + 1]

    def draw() -> list[Tensor]:
        first = [orthonormal(z.shape[1], sizes[0]), torch.zeros(sizes[0])]
        layers = map(nn.Linear, sizes, sizes[1:])
        return first + [param.detach() for layer in layers for param in layer.parameters()]

    def loss(params: Params, batch: Batch) -> Tensor:
        hidden = z[batch] @ params[0] + params[1]
        for weight, bias in zip(params[2::2], params[3::2]):
            hidden = linear(hidden.relu(), weight, bias)
        return cross_entropy(hidden, labels[batch])

    name = f"{data.name} network {'-'.join(map(str, [z.shape[1], *sizes]))} mu={mu}"
    return Problem(name, mu, len(z), batch_size, z.device, draw, geoopt.EuclideanStiefel(), loss)


def quadratic(name: str, matrix: Tensor, p: int, mu: float) -> Problem:
    """trace(X' matrix X), with no noise."""
    return Problem(
        *(f"{name} p={p} mu={mu}", mu, 1, 1, matrix.device),
        lambda: [orthonormal(len(matrix), p)],
        geoopt.EuclideanStiefel(),
        lambda params, _: (params[0] * (matrix @ params[0])).sum(),
    )


def stiff_matrix(n: int, condition: float) -> Tensor:
    basis = orthonormal(n, n, torch.Generator().manual_seed(0))
    return basis * condition ** torch.linspace(0, 1, n) @ basis.T


def ring_laplacian(n: int) -> Tensor:
    """With an L1 penalty, its lowest eigenvectors become localised "compressed modes"."""
    eye = torch.eye(n)
    return 2 * eye - eye.roll(1, 0) - eye.roll(-1, 0)


def regression(
    manifold: geoopt.Manifold, condition: float, noise: float, mu: float, device: torch.device
) -> Problem:
    """Least squares for a sparse 80 x 4 matrix, from 4,000 samples in batches of 16."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(4000, 80, generator=generator) @ stiff_matrix(80, condition**-0.5)
    support = torch.rand(80, 4, generator=generator) < 0.15
    truth = normalize(torch.randn(80, 4, generator=generator) * support, dim=0)
    targets = (inputs @ truth + noise * torch.randn(4000, 4, generator=generator)).to(device)
    inputs, plain = inputs.to(device), isinstance(manifold, geoopt.Euclidean)
    name = f"{'lasso' if plain else 'orthogonal regression'} cond={condition} noise={noise}"
    return Problem(
        *(name, mu, 4000, 16, device),
        lambda: [torch.zeros(80, 4) if plain else orthonormal(80, 4)],
        manifold,
        lambda params, i: (inputs[i] @ params[0] - targets[i]).square().sum(1).mean() / 2,
    )
