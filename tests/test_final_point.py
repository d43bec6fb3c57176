"""The final point where terms meet, after a user's edit, on the move, and by a closure."""

import copy
import math
import warnings

import geoopt
import pytest
import torch
from helpers import SPHERE, STIEFEL, assert_identical, assert_near, closure_of, snapshot
from test_contract import PLAIN, resumed, run
from torch import nn

import marsadmm_torch as m
from marsadmm_torch import L1, MARSADMM, MCP, Box, FiniteDifference, NonNegative

RULES = {
    "defaults": MARSADMM,
    "lr": lambda params, **options: MARSADMM(params, 0.05, **options),
    "momentum": lambda params, **options: MARSADMM(params, 0.02, 0.8, **options),
    "adamw": lambda params, **options: MARSADMM.adamw(params, 0.01, weight_decay=0, **options),
}


def trained(manifold=PLAIN, steps=300, rule="defaults", edit=None, shape=(12, 3), **options):
    target = 0.4 * torch.randn(shape)
    x = geoopt.ManifoldParameter(manifold.projx(0.3 * torch.randn(shape)), manifold)
    optimizer = RULES[rule]([x], **options)
    run(x, optimizer, target, steps, 0.1, lambda: edit and edit(x.detach()))
    return x, optimizer, target


TERMS = {
    "none": {},
    "L1": {"penalty": L1(0.2)},
    "MCP of differences": {"penalty": MCP(0.2), "operator": FiniteDifference()},
    "rank and box": {"penalty": [m.NuclearNorm(0.3), Box(-0.9, 0.9)]},
    "count of differences": {"penalty": m.Sparsity(0.3, ramp=50), "operator": FiniteDifference()},
}


@pytest.mark.parametrize("manifold", [PLAIN, SPHERE, STIEFEL])
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("rule", ["defaults", "momentum"])
def test_a_second_finalize_moves_nothing(double, rule, name, manifold):
    x, optimizer, _ = trained(manifold, rule=rule, **TERMS[name])
    optimizer.finalize()
    first = x.detach().clone()
    for again in (optimizer, copy.deepcopy(optimizer), resumed(x, optimizer, **TERMS[name])):
        for act in (again.eval, again.finalize, again.finalize):
            act()
            assert torch.equal(again.param_groups[0]["params"][0], first)


def test_rounding_to_half_precision_is_not_finalised_again():
    x = geoopt.ManifoldParameter(STIEFEL.random(50, 5).bfloat16(), STIEFEL)
    run(x, optimizer := MARSADMM([x], penalty=L1(0.2)), torch.randn_like(x), 100)
    optimizer.finalize()
    first = x.detach().clone()
    resumed(x, optimizer, penalty=L1(0.2)).finalize()
    assert torch.equal(x, first)


def test_a_constraint_that_is_added_after_finalize_is_met():
    x, optimizer, _ = trained(penalty=[L1(0.2), Box(-1, 1)])
    optimizer.finalize()
    expected = x.detach().clamp(-0.1, 0.1)
    optimizer.param_groups[0]["penalty"][1] = Box(-0.1, 0.1)
    optimizer.finalize()
    assert torch.equal(x, expected)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("kind", ["matrix", "function", "nonlinear"])
@pytest.mark.parametrize("is_equation", [False, True])
def test_each_row_is_met_in_its_own_units(kind, unit, is_equation):
    units, bounds = torch.tensor([[unit], [1.0]]), torch.tensor([[-0.2], [-0.5]])
    rows = torch.randn(2, 12) / 3
    inner = torch.sinh if kind == "nonlinear" else torch.positive
    operator = units * rows if kind == "matrix" else lambda x: units * inner(rows @ x)
    box = Box(units * bounds if is_equation else -math.inf, units * bounds)
    x, optimizer, _ = trained(penalty=box, operator=operator)
    optimizer.finalize()
    excess = inner(rows @ x) - bounds
    assert (excess.abs() if is_equation else excess).max() < 1e-5


def test_a_small_row_that_cannot_be_met_is_named():
    units = torch.tensor([[1e6], [1.0], [1.0]])
    box = Box(units * torch.tensor([[-9.0], [-9], [0.1]]), units * torch.tensor([[9.0], [0], [9]]))
    _, optimizer, _ = trained(penalty=box, operator=lambda x: units * x[[0, 1, 1]])
    with pytest.warns(UserWarning, match="finalize could not.*Box"):
        optimizer.finalize()


@pytest.mark.parametrize("rule", ["defaults", "adamw"])
@pytest.mark.parametrize("cap", [None, 1.0, 100.0])
def test_zeros_at_a_bound_stay_beside_a_cap(rule, cap):
    terms = {"penalty": [NonNegative(), Box(0, cap or 0)], "operator": [None, torch.ones(1, 60)]}
    terms = terms if cap else {"penalty": NonNegative()}
    x, optimizer, target = trained(steps=1000, rule=rule, shape=(60,), **terms)
    optimizer.finalize()
    solution = m.Simplex().prox(target, 0) if cap == 1 else target.relu()
    assert (x[solution == 0] == 0).float().mean() > 0.85 and (x[solution > 0.1] > 0).all()
    assert x.min() == 0 and x.sum() <= (cap or math.inf) + 1e-5


def test_a_start_outside_a_box_does_not_stall_the_way_to_a_cap():
    terms = {"penalty": [NonNegative(), Box(0, 1)], "operator": [None, torch.ones(1, 60)]}
    x, optimizer, target = trained(shape=(60,), **terms)
    optimizer.finalize()
    assert_near(x, m.Simplex().prox(target, 0), 0.05)


def test_a_penaltys_zeros_stay_while_a_moved_constraint_is_met():
    terms = {"penalty": [L1(0.3), Box(0, 0)], "operator": [None, torch.ones(1, 60)]}
    x, optimizer, _ = trained(shape=(60,), **terms)
    zeros = optimizer.auxiliary(x)[0] == 0
    optimizer.param_groups[0]["penalty"][1] = Box(4, 4)
    optimizer.finalize()
    assert x.sum().item() == pytest.approx(4) and (x[zeros] == 0).float().mean() > 0.85


@pytest.mark.parametrize("manifold", [PLAIN, SPHERE])
@pytest.mark.parametrize("operator", [None, FiniteDifference(), lambda x: x[1:] + x[:-1]])
@pytest.mark.parametrize("penalty", [L1(0.05), m.NuclearNorm(0.3)])
def test_a_clamp_after_each_step_holds(double, penalty, operator, manifold):
    high = 0.3 if manifold is PLAIN else 1.0
    terms = {"penalty": penalty, "operator": operator}
    x, optimizer, _ = trained(manifold, shape=(6, 12), edit=lambda x: x.clamp_(0.01, high), **terms)
    optimizer.finalize()
    assert torch.equal(x, x.clamp(0.01, high))


@pytest.mark.parametrize("manifold", [SPHERE, STIEFEL])
@pytest.mark.parametrize("seed", range(5))
def test_a_structure_that_the_run_has_not_neared_is_not_bought_dearly(manifold, seed):
    torch.manual_seed(seed)
    x, optimizer, target = trained(manifold, 200, **TERMS["MCP of differences"])

    def objective():
        return (x - target).square().sum() / 2 + MCP(0.2)(x.diff(dim=0))

    before = objective()
    optimizer.finalize()
    assert objective() < 1.05 * before and (x.diff(dim=0).abs() < 1e-5).any()


class Counting(L1):
    calls, is_constraint, kinks = 0, False, L1.kinks

    def prox(self, u, step):
        Counting.calls += 1
        return super().prox(u, step)


def denoised(operator, *more):
    image = 0.2 * torch.randn(100, 100)
    image[30:60, 40:] += 1
    x = nn.Parameter(image.clone())
    penalties, operators = zip((Counting(0.15), operator), *more)
    optimizer = MARSADMM([x], penalty=penalties, operator=operators)
    run(x, optimizer, image, 200, 0.0)
    Counting.calls = 0
    return x, optimizer, lambda: (x - image).square().sum() / 2 + 0.15 * operator(x).abs().sum()


@pytest.mark.parametrize("more", [(), [(NonNegative(), None)], [(L1(0.02), None)]])
def test_a_large_image_gets_its_plateaus_for_less_work_than_its_run(more):
    x, optimizer, objective = denoised(FiniteDifference((0, 1)), *more)
    before = objective()
    optimizer.finalize()
    assert Counting.calls < 200 and objective() < 1.005 * before
    assert (x.diff() == 0).float().mean() > 0.7 and (not more or (x == 0).sum() > 1000)


def test_a_budget_that_is_spent_is_reported_and_the_constraints_come_first():
    mean = (Box(0.5, 0.5), lambda x: x.mean().view(1))
    x, optimizer, _ = denoised(lambda x: torch.stack([x - x.roll(1, 0), x - x.roll(1, 1)]), mean)
    with pytest.warns(UserWarning, match="finalize could not.*Counting") as caught:
        optimizer.finalize()
    assert Counting.calls < 400 and len(caught) == 1 and abs(x.mean() - 0.5) < 1e-5


def test_finalize_takes_longer_over_a_constraint_than_eval_may():
    terms = {"penalty": [NonNegative(), Box(1, 1)], "operator": [None, lambda x: x.sum(1)]}
    x, optimizer, _ = trained(steps=100, shape=(150, 150), **terms)
    with pytest.warns(UserWarning, match="finalize could not.*Box"):
        optimizer.eval()
    optimizer.finalize()
    assert x.min() == 0 and (x.sum(1) - 1).abs().max() < 1e-3


@pytest.mark.parametrize("lr", [None, 0.005])
def test_a_model_on_its_way_is_not_averaged_and_one_in_the_noise_is(lr):
    """The bias has arrived long before. It goes with the rest."""
    x, bias, target = nn.Parameter(torch.ones(300)), nn.Parameter(torch.zeros(3)), torch.randn(300)
    optimizer = MARSADMM([x, bias], lr)
    for steps, is_travelling in ((40, True), (2000, False)):
        bias.grad = torch.zeros(3)
        run(x, optimizer, 3 * target, steps, 0.3, lambda: bias.grad.normal_().add_(bias.detach()))
        last, error = snapshot(optimizer)[0], (x - 3 * target).norm()
        with optimizer.finalized():
            assert torch.equal(x, last[0]) == torch.equal(bias, last[1]) == is_travelling
            assert is_travelling or (x - 3 * target).norm() < 0.9 * error


def test_an_entry_that_passes_through_zero_is_not_held_there():
    x, target = nn.Parameter(torch.linspace(0.1, 3, 2000)), torch.full((2000,), -5.0)
    optimizer = MARSADMM([x], 0.005, penalty=L1(1.0))
    run(x, optimizer, target, 40, 0.0)
    assert x.min() < 0 < x.max() and optimizer.auxiliary(x).all()
    optimizer.finalize()
    assert x.all()


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("method", ["finalize", "eval"])
@pytest.mark.parametrize("steps", [20, 500])
def test_a_closure_takes_the_better_point(steps, method, maximize):
    x, target = nn.Parameter(torch.ones(300)), 3 * torch.randn(300)
    optimizer, sign = MARSADMM([x], maximize=maximize), -1 if maximize else 1
    for _ in range(steps):
        x.grad = sign * (x.detach() - target + 0.3 * torch.randn(300))
        optimizer.step()
    for wanted in (x.detach().clone(), optimizer.state[x]["average"].clone()):
        other, copied = copy.deepcopy((x, optimizer))
        getattr(copied, method)(lambda other=other, wanted=wanted: sign * (other - wanted).norm())
        assert torch.equal(other, wanted)


def test_a_closure_tells_of_a_structure_that_costs_much():
    x, optimizer, target = trained(steps=30, penalty=m.Sparsity(0.8, ramp=500))
    with pytest.warns(UserWarning, match="structure costs much"):
        optimizer.eval(lambda: (x - target).square().sum())
    x, optimizer, target = trained(penalty=L1(0.1))
    with warnings.catch_warnings(action="error"):
        optimizer.finalize(lambda: ((x - target).square().sum() / 2 + L1(0.1)(x)).item())


def test_a_closure_leaves_no_trace():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    ends = []
    for validates in (False, True):
        torch.manual_seed(1)
        own, draws = copy.deepcopy(model), set()
        optimizer = MARSADMM(own.parameters(), penalty=L1(0.01))
        closure = closure_of(optimizer, lambda own=own: own(torch.randn(9, 4)).square().mean())

        def judge(closure=closure, draws=draws):
            draws.add(torch.rand(()).item())
            return closure()

        for step in range(40):
            closure()
            if validates and step == 30:
                with warnings.catch_warnings(action="ignore"), optimizer.finalized(judge):
                    assert (own[0].weight == 0).any() and len(draws) == 1
            optimizer.step()
        optimizer.finalize()
        ends.append(own.state_dict())
    assert_identical(*ends)


def fails_at_the_third_call():
    values = iter([1.0, 1.0])
    return lambda: next(values)


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda: 1.0, TypeError),
        (lambda: lambda: None, TypeError),
        (lambda: lambda: torch.ones(2), TypeError),
        (fails_at_the_third_call, StopIteration),
    ],
)
def test_a_bad_closure_changes_nothing(make, error):
    x, optimizer, _ = trained(penalty=L1(0.1))
    before, untouched = snapshot(optimizer), copy.deepcopy(optimizer)
    with pytest.raises(error):
        optimizer.finalize(make())
    assert_identical(snapshot(optimizer), before)
    optimizer.finalize(), untouched.finalize()
    assert_near(x, untouched.param_groups[0]["params"][0], 0)


def test_a_closure_with_no_finite_loss_is_named():
    _, optimizer, _ = trained()
    with pytest.warns(UserWarning, match="no finite loss"):
        optimizer.finalize(lambda: math.nan)
