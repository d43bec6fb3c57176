"""MARSADMM.paper against a plain transcription of Algorithm 1."""

import math

import geoopt
import pytest
import torch
from helpers import (
    CANONICAL,
    SPHERE,
    STIEFEL,
    assert_near,
    closure_of,
    minibatches,
    point,
    samples,
    take_step,
    train,
)

from marsadmm_torch import L1, MARSADMM

MU = 0.3
CONSTANTS = {"c_rho": 5.0, "c_eta": 0.02, "c_alpha": 0.8, "c_beta": 2.0, "beta_1": 10.0}


def loss(xs, batch):
    """Couples the parameters, so that they have to move back together."""
    scores = sum((batch @ x).reshape(-1, len(batch)).sum(0) for x in xs)
    return scores.sin().mean() - sum((batch @ x).square().mean() for x in xs)


def algorithm_1(starts, batches, A, c_rho, c_eta, c_alpha, c_beta, beta_1):
    """Yields x, y, lambda, lambda-bar and the branch of the beta rule, after each iteration."""
    manifolds = [x.manifold for x in starts]
    each = range(len(starts))

    def grad(xs, batch):
        leaves = [x.clone().requires_grad_() for x in xs]
        euclidean = torch.autograd.grad(loss(leaves, batch), leaves)
        return [manifolds[i].egrad2rgrad(xs[i], euclidean[i]) for i in each]

    def norm(tensors):
        return math.sqrt(sum(t.square().sum() for t in tensors))

    x = [start.detach().clone() for start in starts]
    lam = [torch.zeros_like(A @ x[i]) for i in each]
    first_gap = norm(A @ x[i] for i in each)
    v = grad(x, batches[0])
    for k, batch in enumerate(batches[1:], start=1):
        rho, eta = c_rho * k ** (1 / 3), c_eta * k ** (-1 / 3)
        u = [A @ x[i] - lam[i] / rho for i in each]
        y = [u[i].sign() * (u[i].abs() - MU / rho).clamp_min(0) for i in each]
        G = [v[i] + manifolds[i].egrad2rgrad(x[i], rho * A.T @ (u[i] - y[i])) for i in each]
        old, x = x, [manifolds[i].retr(x[i], -eta * G[i]) for i in each]
        gap = [A @ x[i] - y[i] for i in each]
        branches = [
            beta_1 * first_gap / (norm(gap) * (k + 2) ** 2 * math.log(k + 3)),
            c_beta / (k ** (1 / 3) * math.log(k + 2) ** 2),
        ]
        lam_bar = [lam[i] - rho * gap[i] for i in each]
        lam = [lam[i] - min(branches) * gap[i] for i in each]
        yield x, y, lam, lam_bar, branches.index(min(branches))
        now, before, alpha = grad(x, batch), grad(old, batch), c_alpha * k ** (-2 / 3)
        carried = [
            manifolds[i].transp_follow_retr(old[i], -eta * G[i], v[i] - before[i]) for i in each
        ]
        v = [now[i] + (1 - alpha) * carried[i] for i in each]


CASES = {
    "stiefel": [(STIEFEL, (12, 3))],
    "sphere": [(SPHERE, (12,))],
    "canonical": [(CANONICAL, (12, 3))],
    "canonical, nearly square": [(CANONICAL, (12, 8))],
    "batch dimension": [(STIEFEL, (2, 12, 3))],
    "through geoopt": [(geoopt.SphereExact(), (12,))],
    "one group": [(STIEFEL, (12, 3)), (STIEFEL, (12, 3)), (SPHERE, (12,)), (CANONICAL, (12, 2))],
}


@pytest.mark.parametrize("rows", [None, 7, 20])
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_the_transcription(double, fused, case, rows):
    xs = [point(manifold, *shape) for manifold, shape in CASES[case]]
    batches = minibatches(samples(100, 12), 8, 61)
    A = None if rows is None else torch.randn(rows, 12) / 5
    optimizer = MARSADMM.paper(xs, penalty=L1(MU), operator=A, fused=fused, **CONSTANTS)
    reference = algorithm_1(xs, batches, torch.eye(12) if A is None else A, **CONSTANTS)
    taken = set()
    for batch, (x, y, lam, _, branch) in zip(batches, reference):
        take_step(optimizer, lambda batch=batch: loss(xs, batch))
        taken.add(branch)
        for i, param in enumerate(xs):
            assert_near(param, x[i], 1e-9)
            assert_near(optimizer.auxiliary(param), y[i], 1e-9)
            assert_near(optimizer.dual(param), lam[i], 1e-9)
    assert taken == {0, 1}


def test_kkt_is_the_papers_definition(double):
    x, data, A = point(STIEFEL, 12, 3), samples(100, 12), torch.randn(7, 12) / 5
    batches = minibatches(data, 8, 41)
    *_, (_, (y,), _, (lam_bar,), _) = algorithm_1([x], batches, A, **CONSTANTS)
    optimizer = MARSADMM.paper([x], penalty=L1(MU), operator=A, **CONSTANTS)
    train(optimizer, lambda batch: loss([x], batch), batches[:-1])
    found = optimizer.kkt(closure_of(optimizer, lambda: loss([x], data)))

    (gradient,) = torch.autograd.grad(loss([x], data), x)
    x = x.detach()
    off = torch.where(y != 0, -lam_bar - MU * y.sign(), (lam_bar.abs() - MU).clamp_min(0))
    expected = [STIEFEL.proju(x, gradient - A.T @ lam_bar).norm(), off.norm(), (A @ x - y).norm()]
    assert list(found) == pytest.approx([float(value) for value in expected], rel=1e-5)


def test_multiplier_stays_when_there_is_no_gap(device):
    x = torch.nn.Parameter(torch.zeros(3))
    optimizer = MARSADMM.paper([x], penalty=L1(1.0))
    train(optimizer, lambda _: x.square().sum(), range(3))
    assert not optimizer.dual(x).any()


def test_needs_a_closure():
    with pytest.raises(RuntimeError, match="closure"):
        MARSADMM.paper([point(SPHERE, 3)]).step()


def test_all_groups_move_back_together(device):
    a, b = point(SPHERE, 5), torch.nn.Parameter(torch.randn(5))
    optimizer = MARSADMM([{"params": [a]}, {"params": [b], "lr": 0.1, "momentum": 0.5}])
    seen = []

    def watched(_):
        seen.append(torch.cat([a, b]).detach())
        return a @ b

    train(optimizer, watched, range(3))
    first, back_1, second, back_2, third = seen
    assert torch.equal(back_1, first) and torch.equal(back_2, second)
    assert (third != second).all()
