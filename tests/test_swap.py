"""In place of geoopt's RiemannianSGD."""

import copy
import inspect
from functools import partial

import geoopt
import pytest
import torch
from geoopt.optim import RiemannianSGD
from helpers import CANONICAL, SPHERE, STIEFEL, assert_near, point, take_step, train, twin

from marsadmm_torch import L1, MARSADMM

MANIFOLDS = {
    "euclidean": lambda: (geoopt.Euclidean(), (4, 3)),
    "stiefel": lambda: (STIEFEL, (9, 3)),
    "canonical": lambda: (CANONICAL, (9, 3)),
    "canonical square": lambda: (CANONICAL, (2, 4, 4)),
    "stiefel exact": lambda: (geoopt.EuclideanStiefelExact(), (9, 3)),
    "sphere": lambda: (SPHERE, (2, 5)),
    "sphere exact": lambda: (geoopt.SphereExact(), (2, 5)),
    "sphere intersection": lambda: (geoopt.Sphere(intersection=torch.randn(6, 4)), (6,)),
    "sphere complement": lambda: (geoopt.Sphere(complement=torch.randn(6, 1)), (6,)),
    "poincare": lambda: (geoopt.PoincareBall(), (3, 4)),
    "poincare exact": lambda: (geoopt.PoincareBallExact(), (3, 4)),
    "stereographic": lambda: (geoopt.Stereographic(0.5), (3, 4)),
    "stereographic exact": lambda: (geoopt.StereographicExact(-0.5), (3, 4)),
    "sphere projection": lambda: (geoopt.SphereProjection(), (3, 4)),
    "lorentz": lambda: (geoopt.Lorentz(), (3, 4)),
    "spd": lambda: (geoopt.SymmetricPositiveDefinite(), (3, 3)),
    "birkhoff": lambda: (geoopt.BirkhoffPolytope(), (1, 4, 4)),
    "upper half": lambda: (geoopt.UpperHalf(), (2, 3, 3)),
    "bounded domain": lambda: (geoopt.BoundedDomain(), (2, 3, 3)),
    "product": lambda: (geoopt.ProductManifold((SPHERE, 4), (geoopt.PoincareBall(), 3)), (2, 7)),
    "product with stiefel": lambda: (
        geoopt.ProductManifold((geoopt.Stiefel(), (4, 2)), (geoopt.Euclidean(), 2)),
        (10,),
    ),
    "scaled": lambda: (geoopt.Scaled(geoopt.Sphere(), 2.0), (2, 5)),
    "scaled canonical": lambda: (geoopt.Scaled(geoopt.Stiefel(), 0.5), (9, 3)),
}
FAST = ["euclidean", "stiefel", "canonical", "canonical square", "sphere"]
REAL = [name for name in MANIFOLDS if name not in ("upper half", "bounded domain")]
SETTINGS = [
    (momentum, dampening, decay, nesterov, stabilize)
    for momentum, dampening, nesterov in [
        (0, 0, 0),
        (0, 0.3, 0),
        (0.9, 0, 0),
        (0.9, 0.3, 0),
        (0.9, 0, 1),
    ]
    for decay in (0, 0.1)
    for stabilize in (None, 3)
]


def draw(name):
    manifold, shape = MANIFOLDS[name]()
    if name in ("lorentz", "stereographic", "sphere projection"):  # random() may go very far out
        values = [manifold.projx(0.5 * torch.randn(shape)) for _ in range(2)]
    else:
        values = [manifold.random(*shape).detach() for _ in range(2)]
    return geoopt.ManifoldParameter(values[0].clone(), manifold=manifold), values[1]


def distance(x, target):
    return (x - target).abs().square().sum()


@pytest.mark.parametrize("name", MANIFOLDS)
def test_iterates_equal_geoopts(double, fused, name):
    if fused is False and name not in FAST:
        pytest.skip("only the tensor kernel takes it anyway")
    for settings in SETTINGS:
        ours, target = draw(name)
        theirs = geoopt.ManifoldParameter(ours.detach().clone(), manifold=ours.manifold)
        pairs = [(ours, MARSADMM([ours], 0.003, *settings, fused=fused))]
        pairs += [(theirs, RiemannianSGD([theirs], 0.003, *settings))]
        for step in range(8):
            for x, optimizer in pairs:
                take_step(optimizer, lambda x=x, target=target: distance(x, target))
                if step == 4:
                    optimizer.stabilize()
            assert_near(ours, theirs, 1e-8)


@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, SPHERE, geoopt.Euclidean()])
def test_stacked_parameters_with_missing_gradients_equal_geoopts(double, fused, manifold):
    ours = [point(manifold, 7, 3) for _ in range(4)]
    theirs = [twin(x) for x in ours]
    optimizers = [
        kind(xs, 0.1, 0.9, 0, 0.01, True, 4)
        for kind, xs in ((partial(MARSADMM, fused=fused), ours), (RiemannianSGD, theirs))
    ]
    for _ in range(30):
        for a, b in zip(ours, theirs):
            a.grad = torch.randn_like(a) if torch.rand(()) < 0.7 else None
            b.grad = copy.deepcopy(a.grad)
        for optimizer in optimizers:
            optimizer.step()
    assert_near(torch.stack(ours), torch.stack(theirs), 1e-8)


def test_a_step_without_gradients_still_stabilizes():
    x = point(CANONICAL, 5, 5)
    x.data.add_(0.1)
    MARSADMM([x], lr=1, stabilize=1).step()
    assert CANONICAL.check_point_on_manifold(x)


def test_takes_its_arguments_in_order():
    theirs = list(inspect.signature(RiemannianSGD).parameters)
    assert list(inspect.signature(MARSADMM).parameters)[: len(theirs)] == theirs


def test_continues_from_its_checkpoint(double):
    theirs, target = draw("canonical")
    old = RiemannianSGD([theirs], 0.05, 0.8, weight_decay=0.1, stabilize=4)
    train(old, lambda _: distance(theirs, target), range(5))
    ours = twin(theirs)
    new = MARSADMM([ours])
    new.load_state_dict(old.state_dict())
    train(old, lambda _: distance(theirs, target), range(9))
    train(new, lambda _: distance(ours, target), range(9))
    assert_near(ours, theirs, 1e-8)


@pytest.mark.filterwarnings("ignore:finalize could not")
@pytest.mark.parametrize("kind", ["defaults", "momentum", "paper"])
@pytest.mark.parametrize("name", REAL)
def test_a_penalty_works_on_every_real_manifold(double, name, kind):
    ours, target = draw(name)
    theirs = geoopt.ManifoldParameter(ours.detach().clone(), manifold=ours.manifold)
    penalty = L1(0.2)

    def objective(x):
        return distance(x, target) + penalty(x)

    rival = RiemannianSGD([theirs], 0.05)
    for step in range(120):
        rival.param_groups[0]["lr"] = 0.12 * (1 - step / 120)
        take_step(rival, lambda: objective(theirs))
    c_eta = 0.4 if "poincare" in name else 0.1  # its metric shortens steps by 4 or more
    optimizer = {
        "defaults": lambda: MARSADMM([ours], penalty=penalty),
        "momentum": lambda: MARSADMM([ours], 0.05, 0.5, penalty=penalty),
        "paper": lambda: MARSADMM.paper([ours], penalty, c_rho=0.5 / c_eta, c_eta=c_eta),
    }[kind]()
    train(
        optimizer,
        lambda _: distance(ours, target),
        range(300 if kind == "paper" or name in FAST else 120),
    )
    optimizer.finalize()
    assert ours.manifold.check_point_on_manifold(ours, atol=1e-4)
    assert objective(ours) < 1.05 * objective(theirs)


def on(manifold, shape):
    if isinstance(manifold, geoopt.ProductManifold):
        return manifold.pack_point(*map(on, manifold.manifolds, manifold.shapes))
    if isinstance(manifold, geoopt.Scaled):
        return on(manifold.base, shape)
    if isinstance(manifold, geoopt.Lorentz | geoopt.Stereographic):
        return manifold.projx(0.2 * torch.randn(shape))
    return manifold.random(*shape).detach()


def wrapped(name, how):
    manifold, shape = MANIFOLDS[name]()
    if how == "scaled":
        return geoopt.Scaled(manifold, 2.0), shape
    if how == "product":
        own = shape[len(shape) - max(manifold.ndim, 1) :]
        product = geoopt.ProductManifold((manifold, own), (SPHERE, 3))
        return product, (product.n_elements,)
    return manifold, shape


@pytest.mark.parametrize("how", ["alone", "scaled", "product"])
@pytest.mark.parametrize("name", MANIFOLDS)
def test_every_manifold_converges_wherever_riemannian_sgd_does(double, name, how):
    try:
        manifold, shape = wrapped(name, how)
        start, other = on(manifold, shape), on(manifold, shape)
        # Near enough to lie in the start's component.
        u = manifold.egrad2rgrad(start, other - start)
        target = manifold.retr(start, 0.5 * u / u.norm())
        theirs = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
        train(RiemannianSGD([theirs], 0.08), lambda _: distance(theirs, target), range(90), "plain")
    except (RuntimeError, ValueError, TypeError, NotImplementedError, AttributeError) as error:
        pytest.skip(f"geoopt cannot step it: {error}")
    first = distance(start, target)
    if not distance(theirs, target) < 0.1 * first:
        pytest.skip("RiemannianSGD does not converge")
    for lr in (None, 0.08):
        ours = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
        optimizer = MARSADMM([ours], lr)
        train(optimizer, lambda _, x=ours: distance(x, target), range(90), "plain")
        optimizer.finalize()
        assert distance(ours, target) < max(2 * distance(theirs, target), 1e-2 * first), lr


@pytest.mark.parametrize("method", ["retr", "egrad2rgrad"])
@pytest.mark.parametrize("build", [MARSADMM, partial(MARSADMM.paper, c_eta=0.3)])
def test_a_subclass_of_a_product_keeps_its_own_methods(double, build, method):
    """This one never moves the last entry. geoopt has no transport for its first factor."""

    def held(self, x, u):
        return getattr(geoopt.ProductManifold, method)(self, x, u * (torch.arange(10) < 9))

    kind = type("Held", (geoopt.ProductManifold,), {method: held})
    manifold = kind((CANONICAL, (4, 2)), (geoopt.Euclidean(), 2))
    start, target = on(manifold, (10,)), on(manifold, (10,))
    x = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    train(build([x]), lambda _: distance(x, target), range(300))
    assert x[-1] == start[-1]
    assert distance(x[:-1], target[:-1]) < 1e-3
