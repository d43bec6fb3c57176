"""Small problems and comparisons that the tests share."""

import copy

import geoopt
import torch

STIEFEL, CANONICAL, SPHERE = geoopt.EuclideanStiefel(), geoopt.Stiefel(), geoopt.Sphere()


def point(manifold, *shape):
    return geoopt.ManifoldParameter(manifold.random(*shape), manifold=manifold)


def twin(param):
    return copy.deepcopy(param)


def samples(count, n):
    """Data with a falling spectrum and correlated neighbours."""
    raw = torch.randn(count, n) * torch.linspace(2, 0.3, n)
    return raw + 0.5 * raw.roll(1, 1)


def pca_loss(x, batch):
    return -(batch @ x).square().sum() / len(batch)


def closure_of(optimizer, compute_loss):
    def closure():
        optimizer.zero_grad()
        loss = compute_loss()
        loss.backward()
        return loss

    return closure


def take_step(optimizer, compute_loss, loop="closure"):
    closure = closure_of(optimizer, compute_loss)
    if loop == "closure":
        return optimizer.step(closure)
    closure()
    return optimizer.step()


def train(optimizer, loss, batches, loop="closure"):
    for index, batch in enumerate(batches):
        kind = ("plain", "closure", "closure")[index % 3] if loop == "mixed" else loop
        take_step(optimizer, lambda batch=batch: loss(batch), kind)


def minibatches(data, size, steps):
    return [data[torch.randint(len(data), (size,))] for _ in range(steps)]


def orthogonality_error(x):
    x = x.detach().cpu().double()
    return float((x.mT @ x - torch.eye(x.shape[-1], device="cpu")).abs().max())


def snapshot(optimizer):
    params = [p.detach().clone() for group in optimizer.param_groups for p in group["params"]]
    return params, copy.deepcopy(optimizer.state_dict())


def assert_identical(a, b):
    """Bit for bit, through dicts and lists."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_identical(a[key], b[key])
    elif isinstance(a, list | tuple):
        assert len(a) == len(b)
        for left, right in zip(a, b):
            assert_identical(left, right)
    elif isinstance(a, torch.Tensor):
        assert a.dtype == b.dtype and torch.equal(a, b)
    else:
        assert a == b


def assert_near(a, b, tolerance):
    torch.testing.assert_close(a.detach(), b.detach(), atol=tolerance, rtol=0)
