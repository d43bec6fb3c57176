"""What `finalize` promises, for every penalty."""

import copy
import io
import random
import warnings
from typing import NamedTuple

import geoopt
import pytest
import torch
from helpers import SPHERE, STIEFEL, assert_near, orthogonality_error, point

import marsadmm_torch as m
from benchmarks.problems import ring_laplacian
from marsadmm_torch import L1, MARSADMM, Box

PLAIN = geoopt.Euclidean()
NEAR = 1e-9


class Grid:
    def prox(self, u, step):
        return (20 * u).round() / 20


class Hinge:
    """Overwrites its argument."""

    def __call__(self, u):
        return 0.3 * u.relu().sum()

    def prox(self, u, step):
        return u.sub_(u.clamp(0, 0.3 * step))


class Ball(m.Penalty):
    is_constraint = is_convex = True

    def prox(self, u, step):
        return u / (u.norm() / 4).clamp_min(1)


def zeros(u):
    return int((u.abs() < NEAR).sum())


def ties(u):
    return int((u > u.max() - NEAR).sum()) - 1


def lost_rank(u):
    return int((torch.linalg.svdvals(u.flatten(0, -2)) < NEAR).sum())


# Each with a count of its structure, or None for a constraint.
PENALTIES = {
    "L1": (L1(0.3), zeros),
    "MCP": (m.MCP(0.3), zeros),
    "ElasticNet": (m.ElasticNet(0.3, 0.1), zeros),
    "GroupLasso": (m.GroupLasso(0.8), zeros),
    "SparseGroupLasso": (m.SparseGroupLasso(0.4, 0.2), zeros),
    "L2Norm": (m.L2Norm(0.5), zeros),
    "Huber": (m.Huber(0.3, 0.1), lambda u: 0),
    "Shifted": (m.Shifted(L1(0.3), 0.1), lambda u: zeros(u - 0.1)),
    "LInfNorm": (m.LInfNorm(3.0), lambda u: ties(u.abs())),
    "Max": (m.Max(2.0), ties),
    "NuclearNorm": (m.NuclearNorm(1.5), lost_rank),
    "Hinge": (Hinge(), zeros),
    "Box": (Box(-0.7, 0.7), None),
    "NonNegative": (m.NonNegative(), None),
    "Simplex": (m.Simplex(-2), None),
    "Sparsity": (m.Sparsity(0.5, ramp=50), None),
    "GroupSparsity": (m.GroupSparsity(0.25, dim=0, ramp=50), None),
    "Grid": (Grid(), None),
    "Ball": (Ball(), None),
}
OPERATORS = {
    "none": None,
    "differences": lambda x: x.diff(dim=0),
    "FiniteDifference": m.FiniteDifference(),
    "matrix": torch.arange(96.0, dtype=torch.double).view(8, 12).square().sin() / 3,
}


def image(operator, x):
    return x if operator is None else operator(x) if callable(operator) else operator.to(x) @ x


def run(x, optimizer, target, steps, noise=0.3, after_step=lambda: None):
    for _ in range(steps):
        x.grad = x.detach() - target + noise * torch.randn_like(target)
        optimizer.step()
        after_step()


def finalised(manifold, terms):
    torch.manual_seed(0)
    target = torch.randn(12, 2) @ torch.randn(2, 4) * 0.5 + 0.1 * torch.randn(12, 4)
    x = geoopt.ManifoldParameter(manifold.projx(0.1 * torch.randn(12, 4)), manifold)
    penalties = [PENALTIES[name][0] for name, _ in terms]
    optimizer = MARSADMM([x], penalty=penalties, operator=[OPERATORS[own] for _, own in terms])
    run(x, optimizer, target, 300)
    iterate, ys = x.detach().clone(), optimizer.auxiliary(x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.finalize()
    return x.detach(), iterate, ys, target, [str(own.message) for own in caught]


class Outcome(NamedTuple):
    warned: bool
    kept: int = 0  # of the zeros, ties and lost ranks that the terms' y have
    wanted: int = 0


def check_contract(manifold, terms):
    x, iterate, ys, target, messages = finalised(manifold, terms)
    assert manifold.check_point_on_manifold(x, atol=1e-10, rtol=0)
    if messages:
        assert all("parameter 0 of group 0" in own for own in messages)
        assert any(name in own for name, _ in terms for own in messages) or "lost" in messages[0]
        # A single term always has a point with its structure, unless a manifold is in the way.
        assert manifold is not PLAIN or len(terms) > 1, messages
        # These leave a manifold few points or none.
        assert {"Grid", "Simplex", "Box"} & {name for name, _ in terms}, messages
        return Outcome(True)
    before, after = ((own - target).square().sum() / 2 for own in (iterate, x))
    kept = wanted = 0
    is_feasible = True
    for (name, operator), y in zip(terms, ys):
        penalty, count = PENALTIES[name]
        u, last = image(OPERATORS[operator], x), image(OPERATORS[operator], iterate)
        if count is None:
            assert_near(penalty.prox(u.clone(), 0.0), u, NEAR)
            is_feasible &= bool((penalty.prox(last.clone(), 0.0) - last).abs().max() < 1e-2)
        else:
            if len(terms) == 1 and manifold is PLAIN:
                assert count(u) >= (1 if operator == "none" else 0.9) * count(y)
            kept, wanted = kept + min(count(u), count(y)), wanted + count(y)
            before, after = before + penalty(last), after + penalty(u)
    # An iterate that misses a constraint may be better than any point that meets it.
    assert after <= 1.05 * before or not is_feasible, (manifold, terms)
    return Outcome(False, kept, wanted)


def drawn_terms(draw, manifold):
    operators = ["none", "none", *OPERATORS]
    terms = [(draw.choice([*PENALTIES]), draw.choice(operators)) for _ in range(draw.randint(1, 2))]
    is_refused = manifold is STIEFEL and ("GroupSparsity", "none") in terms
    return drawn_terms(draw, manifold) if is_refused else terms


@pytest.mark.parametrize(
    ("manifold", "most_warnings", "least_kept"),
    [(PLAIN, 0, 0.98), (SPHERE, 5, 0.85), (STIEFEL, 5, 0.8)],
)
def test_the_contract(double, manifold, most_warnings, least_kept):
    """On a manifold some terms cannot be met, and some of y's zeros are not a solution's."""
    draw = random.Random(0)
    outcomes = [check_contract(manifold, drawn_terms(draw, manifold)) for _ in range(25)]
    warned, kept, wanted = map(sum, zip(*outcomes))
    assert warned <= most_warnings and kept >= least_kept * wanted > 100


@pytest.mark.parametrize("name", PENALTIES)
def test_each_penalty_alone(double, name):
    assert not check_contract(PLAIN, [(name, "none")]).warned


@pytest.mark.parametrize(
    "names",
    [("NuclearNorm", "Box"), ("L1", "Simplex"), ("LInfNorm", "L1"), ("Simplex", "Sparsity")],
)
def test_the_order_of_the_terms_does_not_matter(double, names):
    (a, *_, said), (b, *_) = (
        finalised(PLAIN, [(name, "none") for name in own]) for own in (names, names[::-1])
    )
    assert not said and torch.equal(a == 0, b == 0) and lost_rank(a) == lost_rank(b)
    assert_near(a, b, 1e-3)


@pytest.mark.parametrize("make", [MARSADMM, lambda *a, **k: MARSADMM(*a, 0.02, 0.9, **k)])
def test_centred_orthonormal_columns(device, make):
    x, target = point(STIEFEL, 20, 3), torch.randn(20, 3)
    optimizer = make([x], penalty=[L1(0.2), Box(0, 0)], operator=[None, torch.ones(1, 20)])
    run(x, optimizer, target, 400)
    with torch.inference_mode(), optimizer.finalized():
        assert x.sum(0).abs().max() < 1e-5 and orthogonality_error(x) < 1e-5 and (x == 0).any()


@pytest.mark.parametrize(
    ("penalties", "named"),
    [
        ([Box(0.1, 1), m.Sparsity(0.5, ramp=20)], "Sparsity|Box"),
        ([Box(0, 1), Box(2, 3)], "Box: an entry misses it by 1"),
        ([m.Simplex(), Box(0, 0.01)], "Simplex|Box"),
    ],
)
def test_a_contradiction_is_named(penalties, named):
    x = torch.nn.Parameter(torch.randn(10))
    optimizer = MARSADMM([x], penalty=penalties)
    run(x, optimizer, torch.randn(10), 60)
    with pytest.warns(UserWarning, match=f"finalize could not.*parameter 0.*({named})"):
        optimizer.finalize()


def test_parameters_that_share_memory_are_named():
    table = torch.randn(4, 6)
    with pytest.warns(UserWarning, match="parameter 0 .* parameter 1 .* share their memory"):
        MARSADMM([torch.nn.Parameter(table), torch.nn.Parameter(table[2:].T)])
    with warnings.catch_warnings(action="error"):
        MARSADMM([torch.nn.Parameter(part) for part in table.split(2, dim=1)])


EDITS = {
    "zero rows": lambda x: x[:2].zero_(),
    "clamp": lambda x: x.clamp_(-0.5, 0.5),
    "one entry": lambda x: x[0, 0].fill_(0.25),
    "unit rows": lambda x: x.div_(x.norm(dim=1, keepdim=True)),
}


@pytest.mark.parametrize("routinely", [False, True])
@pytest.mark.parametrize(
    ("name", "through_data"), [*((n, False) for n in EDITS), ("zero rows", True), ("clamp", True)]
)
def test_edits_stay(fused, name, through_data, routinely):
    x = torch.nn.Parameter(torch.randn(200, 20))
    optimizer = MARSADMM([x], fused=fused)

    def edit():
        EDITS[name](x.data if through_data else x.detach())

    run(x, optimizer, torch.randn(200, 20), 150, 1.0, edit if routinely else lambda: None)
    edit()
    edited = x.detach().clone()
    for _ in range(2):
        with optimizer.finalized():
            assert torch.equal(x, edited)


@pytest.mark.parametrize("options", [(), (0.02, 0.9)])
@pytest.mark.parametrize("manifold", [PLAIN, STIEFEL])
def test_rows_zeroed_by_hand_join_the_penaltys_zeros(manifold, options):
    x = geoopt.ManifoldParameter(manifold.projx(torch.randn(60, 3)), manifold)
    optimizer = MARSADMM([x], *options, penalty=L1(0.5))
    run(x, optimizer, torch.randn(60, 3), 300)
    x.detach()[:2] = 0
    optimizer.finalize()
    assert not x[:2].any() and (x[2:] == 0).sum() > 40 and manifold.check_point_on_manifold(x)


def test_validating_is_no_edit():
    x, target = torch.nn.Parameter(torch.randn(500)), torch.randn(500)
    optimizer = MARSADMM([x])
    run(x, optimizer, target, 300, 1.0)
    error = (x - target).norm()
    for _ in range(3):
        with optimizer.finalized():
            assert (x - target).norm() < 0.8 * error


def resumed(x, optimizer, **options):
    file, new = io.BytesIO(), MARSADMM([x], **options)
    torch.save(optimizer.state_dict(), file)
    new.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return new


def test_the_best_weights_stay_in_a_resumed_run():
    x, target = torch.nn.Parameter(torch.randn(50, 20)), torch.randn(50, 20)
    optimizer = MARSADMM([x], penalty=L1(0.3))
    run(x, optimizer, target, 100, 1.0)
    with optimizer.finalized():
        best = x.detach().clone()
    optimizer = resumed(x, optimizer, penalty=L1(0.3))
    run(x, optimizer, target, 20, 1.0)
    x.data.copy_(best)
    optimizer.finalize()
    assert torch.equal(x, best)


CHANGES = {
    "penalty_weight": lambda group: group.update(penalty_weight=10.0),
    "to zero": lambda group: group.update(penalty_weight=0.0),
    "attribute": lambda group: setattr(group["penalty"], "weight", 3.0),
    "in place": lambda group: group["penalty"].weight.mul_(10),
    "penalty": lambda group: group.update(penalty=L1(3.0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_final_point_is_of_the_last_steps_problem(name):
    x = torch.nn.Parameter(torch.randn(200))
    optimizer = MARSADMM([x], penalty=L1(torch.full((200,), 0.3)))
    run(x, optimizer, torch.randn(200), 100)
    with optimizer.finalized():
        expected = x.detach().clone()
    CHANGES[name](optimizer.param_groups[0])
    others = [copy.deepcopy(optimizer)]
    if name in ("penalty_weight", "to zero"):  # attributes are not saved
        others.append(resumed(copy.deepcopy(x), optimizer, penalty=L1(0.3)))
    for own in (optimizer, *others):
        with own.finalized():
            assert_near(own.param_groups[0]["params"][0], expected, 1e-6)


@pytest.mark.parametrize("lr", [None, 0.1])
@pytest.mark.parametrize("penalty", [None, L1(0.3)])
def test_averaging_does_not_undo_convergence(double, penalty, lr):
    x, target = torch.nn.Parameter(torch.randn(50)), torch.randn(50)
    optimizer, solution = MARSADMM([x], lr, penalty=penalty), target
    if penalty:
        solution = penalty.prox(target, 1.0)
    for _ in range(30):
        run(x, optimizer, target, 50, noise=0.0)
        error = (x - solution).norm()
        with optimizer.finalized():
            assert (x - solution).norm() <= 10 * error + 1e-13


def test_the_average_does_not_stall_in_float32():
    x, target = torch.nn.Parameter(torch.randn(20)), 5 + torch.randn(20)
    optimizer = MARSADMM([x], 0.01)
    run(x, optimizer, target, 50, 0.01)
    optimizer.state[x]["points"] = 100_000  # as if it had run that long
    optimizer.state[x]["average"].copy_(x.detach())
    run(x, optimizer, target, 2000, 0.01)
    optimizer.state[x]["average"].copy_(target + 2e-3)
    run(x, optimizer, target, 2000, 0.01)
    assert (optimizer.state[x]["average"] - target).abs().max() < 1e-3


def test_compressed_modes_keep_their_zeros(double):
    hamiltonian, x = ring_laplacian(200).double() * 8, point(STIEFEL, 200, 20)
    optimizer = MARSADMM([x], penalty=L1(0.1))
    for _ in range(10_000):
        x.grad = 2 * hamiltonian @ x.detach()
        optimizer.step()
    wanted = optimizer.auxiliary(x) == 0
    optimizer.finalize()
    assert (x == 0).sum() >= wanted.sum() > 2500 and orthogonality_error(x) < 1e-12
