"""`minimize` against known answers and optimality conditions, and how it ends when it cannot."""

import math
from functools import partial

import geoopt
import pandas as pd
import pytest
import torch
from helpers import SPHERE, STIEFEL, assert_near, orthogonality_error, point
from test_swap import MANIFOLDS, draw

import marsadmm_torch as m
from benchmarks.problems.field import PROBLEMS
from marsadmm_torch import L1, Box, NonNegative, minimize

pytestmark = pytest.mark.usefixtures("double")


def free(*shape):
    return torch.randn(*shape).requires_grad_()


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, own in PROBLEMS.items()
        if own.kind in ("planted", "split", "convex", "smooth")
    ],
)
def test_known_answers(name):
    instance = PROBLEMS[name].drawn(7)
    x, result = instance.solved()
    assert result.converged and result.evaluations < 3000
    assert instance.error(x) < (1e-8 if PROBLEMS[name].kind == "planted" else 1e-6)


@pytest.mark.parametrize("name", ["modes 256 x 4", "sparse PCA 400 x 8", "sparse CCA", "fair PCA"])
def test_the_multipliers_certify_the_returned_point(name):
    instance = PROBLEMS[name].drawn(1)
    x, result = instance.solved(tol=1e-7)
    images = instance.images(x := x.clone().requires_grad_())
    total = sum((u * own).sum() for (_, u), own in zip(images, result.multipliers))
    (force,) = torch.autograd.grad(total + (instance.smooth(x) if instance.smooth else 0), x)
    assert result.converged and result.value == pytest.approx(instance.value(x).item(), rel=1e-12)
    assert instance.manifold.egrad2rgrad(x, force).norm() < 1e-5
    for (penalty, u), own in zip(images, result.multipliers):
        assert_near(penalty.prox(u + own, 1.0), u, 1e-6)
    assert instance.manifold is not STIEFEL or orthogonality_error(x) < 1e-12
    assert name == "fair PCA" or (x == 0).double().mean() > (0.8 if "modes" in name else 0.3)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize("what", ["objective", "term", "variables"])
def test_units_do_not_matter(what, scale):
    design, response, sums = torch.randn(30, 12), torch.randn(30), torch.rand(2, 12)

    def solved(objective=1.0, term=1.0, variables=1.0):
        x = torch.full((12,), variables, requires_grad=True)
        terms = [
            (L1(2 * objective / variables), lambda: x),
            (Box(term, term), lambda: term * sums @ x / variables),
        ]
        result = minimize(
            lambda: objective * (design @ x / variables - response).square().sum(), x, terms=terms
        )
        assert result.converged
        return x / variables, result.evaluations

    (x, work), (scaled, scaled_work) = solved(), solved(**{what: scale})
    assert_near(x, scaled, 1e-7)
    assert torch.equal(x == 0, scaled == 0) and scaled_work < 1.5 * work


@pytest.mark.parametrize("name", MANIFOLDS)
def test_every_manifold(name):
    x, target = draw(name)
    target = x.manifold.projx(x.detach() + 0.3 * (target - x.detach()))
    result = minimize(
        lambda: (x - target).abs().square().sum(), x, tol=1e-3 if name == "birkhoff" else None
    )
    assert result.converged, result
    assert_near(x, target, 1e-3 if name == "birkhoff" else 1e-6)


@pytest.mark.parametrize("manifold", [STIEFEL, SPHERE])
def test_complex_parameters(manifold):
    target, start = torch.randn(2, 6, 3, dtype=torch.cdouble)
    x = geoopt.ManifoldParameter(start, manifold)
    assert minimize(lambda: -(x.conj() * target).real.sum(), x).converged
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    assert_near(
        x, left @ right if manifold is STIEFEL else target / target.norm(dim=1, keepdim=True), 1e-7
    )
    assert (
        minimize(lambda: -(x.conj() * target).real.sum(), x, L1(0.5)).converged and (x == 0).any()
    )


def test_float32():
    instance = PROBLEMS["modes 256 x 4"].drawn(0)
    instance.start = instance.start.float()
    x, result = instance.solved()
    assert result.converged and result.value < 2.492 and (x == 0).float().mean() > 0.8
    assert x.dtype == result.multipliers[0].dtype == torch.float32


def test_groups_terms_and_the_order_of_the_multipliers():
    p, q, r, a, b = free(6), free(6), free(2), *torch.randn(2, 6)
    groups = [{"params": [p, q], "penalty_weight": 0.0}, {"params": r, "penalty": NonNegative()}]
    result = minimize(
        lambda: ((p - a).square().sum() + (q - b).square().sum() + (r + 1).square().sum()) / 2,
        groups,
        L1(9.0),
        terms=[(L1(0.5), lambda: p - q)],
    )
    pull = ((a - b) / 2).clamp(-0.5, 0.5)
    assert_near(torch.cat([p, q, r]), torch.cat([a - pull, b + pull, torch.zeros(2)]), 1e-7)
    assert_near(
        torch.cat(result.multipliers), torch.cat([torch.zeros(12), -torch.ones(2), pull]), 1e-6
    )
    assert p.grad is None and not r.any()


class Bare:
    def prox(self, u, step):
        return u.sub_(u.clamp(-0.5 * step, 0.5 * step))


@pytest.mark.parametrize(
    "penalty",
    [Bare(), m.MCP(0.5), m.NuclearNorm(2.0), m.Simplex(), m.GroupLasso(1.5), m.LInfNorm(3.0)],
    ids=lambda own: type(own).__name__,
)
def test_a_prox_is_found_with_its_structure(penalty):
    target = torch.randn(8, 4)
    x = target.clone().requires_grad_()
    result = minimize(lambda: (x - target).square().sum() / 2, x, penalty)
    best = penalty.prox(target.clone(), 1.0)
    assert result.converged and torch.equal(x == 0, best == 0)
    assert_near(x, best, 1e-6)
    if isinstance(penalty, Bare):
        assert result.value == pytest.approx(
            float((best - target).square().sum() / 2 + best.abs().sum() / 2)
        )


def test_a_count_of_zeros_is_exact():
    x, target = free(8, 4), torch.randn(8, 4)
    assert minimize(lambda: (x - target).square().sum(), x, m.Sparsity(0.5)).converged
    assert (x == 0).sum() == 16
    assert_near(x, target * (x != 0), 1e-7)


@pytest.mark.parametrize("penalty", [L1(10.0), NonNegative()])
def test_an_answer_of_zero(penalty):
    x, other = free(5), free(3)
    groups = [{"params": x, "penalty": penalty}, {"params": other}]
    result = minimize(lambda: (x + 1).square().sum() + (other - 1).square().sum(), groups)
    assert result.converged and result.evaluations < 500 and not x.any()


def test_total_variation_has_its_ties():
    signal = torch.tensor([0.0, 2, -1]).repeat_interleave(30) + 0.1 * torch.randn(90)
    x = signal.clone().requires_grad_()
    result = minimize(lambda: (x - signal).square().sum() / 2, x, L1(2.0), m.FiniteDifference())
    assert result.converged and (x.diff().abs() > 1e-7).sum() < 8
    assert (x - signal).cumsum(0).abs().max() < 2 + 1e-6


def test_an_indefinite_cost_under_a_quadratic_constraint():
    cost, x = torch.randn(20, 20), free(20, 2)
    cost, sizes = cost + cost.T, torch.linspace(0.3, 3, 20)[:, None]
    term = (Box(0, 0), lambda: x.T @ (sizes**2 * x) - torch.eye(2))
    result = minimize(lambda: (x * (cost @ x)).sum(), x, terms=[term])
    best = torch.linalg.eigvalsh(cost / sizes / sizes.T)[:2].sum()
    assert result.converged and result.value == pytest.approx(float(best), rel=1e-7)


@pytest.mark.parametrize(
    "barrier", [lambda x: x.log().sum(), lambda x: torch.linalg.cholesky(x.diag()).logdet() * 2]
)
def test_a_trial_outside_the_domain_is_a_long_step(barrier):
    x, rates = torch.ones(4, requires_grad=True), torch.tensor([1.0, 10, 1e2, 1e3])
    assert minimize(lambda: rates @ x - barrier(x), x).converged
    assert_near(x * rates, torch.ones(4), 1e-5)


HOPELESS = {
    "infeasible": lambda x: {"terms": [(Box(1, 2), lambda: x), (Box(-1, 0), x.sum)]},
    "infeasible,": lambda x: {"terms": [(Box(-2, -1), lambda: x.square().sum())]},
    "unbounded": lambda x: {"loss": x.sum, "penalty": L1(0.5)},
    "unbounded:": lambda x: {"loss": lambda: -x.square().sum(), "penalty": NonNegative()},
    "differs from call to call": lambda x: {"loss": lambda: (x - torch.randn(5)).square().sum()},
    "max_evaluations": lambda x: {"penalty": L1(0.5), "max_evaluations": 12},
    "max_seconds": lambda x: {"max_seconds": 0},
    "callback": lambda x: {"penalty": L1(0.5), "callback": lambda so_far: len(so_far.history) == 2},
    "kink": lambda x: {
        "loss": lambda: (x.cumsum(0) - 0.1).abs().sum() + (x - 0.3).square().sum() / 9
    },
}


@pytest.mark.parametrize("cause", HOPELESS)
def test_it_says_why_it_has_no_answer(cause):
    x = free(5)
    result = minimize(**{"loss": lambda: (x - 1).pow(4).sum(), "params": x} | HOPELESS[cause](x))
    assert not result.converged and cause in result.message and cause in str(result)
    assert x.isfinite().all() and result.evaluations <= (12 if "eval" in cause else 5000)


def test_a_round_ends_once_its_steps_are_lost_in_rounding():
    """At a kink, each such step costs a whole line search of 30 evaluations."""
    last_rounds = []
    for x in (free(5) for _ in range(5)):
        history = minimize(params=x, **HOPELESS["kink"](x)).history
        last_rounds.append(history[-2]["evaluations"] - history[-3]["evaluations"])
    assert sorted(last_rounds)[2] <= 60


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_leaves_the_last_accepted_point(error):
    x, matrix, seen = point(STIEFEL, 30, 3), torch.randn(30, 30), []

    def loss():
        if len(seen) == 20:
            raise error
        seen.append(x.detach().clone())
        return (matrix @ x).square().sum()

    with pytest.raises(error):
        minimize(loss, x)
    assert any(map(partial(torch.equal, x), seen))
    assert (matrix @ x).norm() < (matrix @ seen[0]).norm() / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"loss": lambda: x}, "scalar"),
        (lambda x: {"loss": lambda: x.sum() * math.nan}, "not finite at the start"),
        (lambda x: {"loss": x.sum()}, "function of no arguments"),
        (lambda x: {"loss": lambda: x.sum().detach()}, "does not depend"),
        (lambda x: {"loss": None}, "nothing to minimise"),
        (lambda x: {"terms": [(L1(), x)]}, "pairs"),
        (lambda x: {"terms": [(L1(), x.detach)]}, "does not depend"),
        (lambda x: {"params": [{"params": x, "lr": 0.1}]}, "no option 'lr'"),
        (lambda x: {"tol": 0}, "tol"),
    ],
)
def test_bad_input_changes_nothing(change, message):
    x = geoopt.ManifoldParameter(torch.randn(5), SPHERE)
    before = x.detach().clone()
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"loss": x.sum, "params": x} | change(x))
    assert torch.equal(x, before)


def test_history_progress_and_no_grad(capsys):
    x = free(5)
    with torch.no_grad():
        result = minimize(lambda: (x - 1).square().sum(), x, L1(0.5), progress=True)
    table = pd.DataFrame(result.history)
    assert (
        table.evaluations.is_monotonic_increasing
        and table.evaluations.iloc[-1] == result.evaluations
    )
    assert {"seconds", "value", "stationarity", "feasibility"} <= set(table)
    assert "minimize" in capsys.readouterr().err and len(str(result).splitlines()) == 4
