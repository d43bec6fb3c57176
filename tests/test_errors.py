"""Bad input gets an error that names the cause, and changes nothing."""

import math

import geoopt
import pytest
import torch
from helpers import (
    CANONICAL,
    SPHERE,
    STIEFEL,
    assert_identical,
    point,
    snapshot,
    take_step,
    train,
)

from marsadmm_torch import L1, MARSADMM, Box, FiniteDifference, GroupLasso, NuclearNorm


class WrongAdjoint:
    def __call__(self, x):
        return x.cumsum(0)

    adjoint = __call__


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        *(
            ({name: value}, ValueError, name)
            for name in ("lr", "momentum", "dampening", "weight_decay", "penalty_weight")
            for value in (-1, math.nan, math.inf)
        ),
        ({"lr": "0.1"}, TypeError, "lr must be a number"),
        ({"fused": "yes"}, TypeError, "fused"),
        ({"maximise": True}, ValueError, "did you mean 'maximize'"),
        ({"stabilize": 0}, ValueError, "stabilize"),
        ({"nesterov": True}, ValueError, "nesterov"),
        ({"momentum": 1.0, "penalty": L1()}, ValueError, "below 1"),
        ({"penality": L1()}, ValueError, "did you mean 'penalty'"),
        ({"learning_rate": 0.1}, ValueError, "did you mean 'lr'"),
        ({"weightdecay": 0.1}, ValueError, "did you mean 'weight_decay'"),
        ({"c_rho": 1}, ValueError, "paper only"),
        ({"penalty": 0.1}, TypeError, "prox"),
        ({"penalty": L1}, TypeError, "prox"),
        ({"penalty": L1(torch.ones(4))}, ValueError, "does not fit"),
        ({"penalty": L1(torch.ones(2, 5))}, ValueError, "does not fit"),
        ({"penalty": NuclearNorm()}, ValueError, "does not fit"),
        ({"penalty": GroupLasso(groups=[[7]])}, ValueError, "row 7"),
        ({"operator": torch.eye(5)}, ValueError, "needs a penalty"),
        ({"penalty": [L1(), L1()], "operator": torch.eye(5)}, ValueError, "2 operators"),
        *(
            ({"penalty": L1(), "operator": operator}, error, message)
            for operator, error, message in [
                (torch.eye(4), ValueError, "does not fit"),
                (FiniteDifference(2), ValueError, "does not fit"),
                (FiniteDifference(shape=(2, 2)), ValueError, "does not fit"),
                (torch.full((2, 5), math.nan), ValueError, "NaN"),
                (lambda x: (x - 9).log(), ValueError, "NaN"),
                (WrongAdjoint(), ValueError, "adjoint is wrong"),
                ("A", TypeError, "matrix or a callable"),
            ]
        ),
    ],
)
def test_a_bad_group_is_refused(options, error, message):
    optimizer = MARSADMM([point(SPHERE, 5)])
    with pytest.raises(error, match=message):
        optimizer.add_param_group({"params": point(SPHERE, 5)} | options)
    assert len(optimizer.param_groups) == 1


def test_other_bad_arguments():
    x = point(SPHERE, 5)
    for constants in ({"c_rho": 0}, {"c_eta": -1}, {"c_alpha": 2}, {"beta_1": math.nan}):
        with pytest.raises(ValueError, match=next(iter(constants))):
            MARSADMM.paper([x], **constants)
    with pytest.raises(ValueError, match="overlap"):
        GroupLasso(groups=[[0, 1], [1]])
    with pytest.raises(ValueError, match="lower <= upper"):
        Box(1, 0)
    with pytest.raises(ValueError, match="non-negative"):
        L1().weight = -1
    with pytest.raises(ValueError, match="no penalty"):
        MARSADMM([x]).dual(x)
    with pytest.raises(ValueError, match="not a parameter"):
        MARSADMM([x], penalty=L1()).auxiliary(torch.ones(5))
    with pytest.raises(RuntimeError, match="closure"):
        MARSADMM([x]).kkt()


def test_keys_of_the_users_own_are_kept():
    group = {"params": [point(SPHERE, 5)], "name": "head", "lr_scale": 2, "max_momentum": 0.9}
    assert MARSADMM([group]).param_groups[0]["name"] == "head"


def two_groups(kind, **options):
    torch.manual_seed(0)
    xs = [point(STIEFEL, 6, 2), point(CANONICAL, 6, 2), point(CANONICAL, 6, 2)]
    groups = [{"params": [("first", xs[0])]}, {"params": [("second", xs[1]), ("third", xs[2])]}]
    make = MARSADMM.paper if kind == "paper" else MARSADMM
    extra = {"lr": 0.1, "momentum": 0.9} if kind == "momentum" else {}
    return xs, make(groups, penalty=L1(0.1), **extra, **options)


def loss(xs):
    return (xs[0] * xs[1] * xs[2]).sum()


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("fault", [math.nan, math.inf, KeyboardInterrupt])
@pytest.mark.parametrize(
    ("kind", "warm_steps", "evaluation"),
    [
        *((kind, steps, 1) for kind in ("defaults", "paper", "momentum") for steps in (0, 3)),
        *((kind, 3, 2) for kind in ("defaults", "paper")),
    ],
)
def test_a_failed_step_leaves_no_trace(device, kind, warm_steps, evaluation, fault, skip):
    (xs, optimizer), (clean_xs, clean) = (two_groups(kind, skip_nonfinite=skip) for _ in range(2))
    train(optimizer, lambda _: loss(xs), range(warm_steps))
    before, calls = snapshot(optimizer), []

    def faulty():
        calls.append(None)
        if len(calls) != evaluation:
            return loss(xs)
        if fault is KeyboardInterrupt:
            raise fault
        return loss(xs) + fault * xs[2][0, 0]

    if fault is KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt):
            take_step(optimizer, faulty)
    elif skip:
        take_step(optimizer, faulty)
    else:
        with pytest.raises(FloatingPointError, match=r"'third' of group 1.*infinite gradient"):
            take_step(optimizer, faulty)
    assert_identical(before, snapshot(optimizer))
    train(optimizer, lambda _: loss(xs), range(2))
    train(clean, lambda _: loss(clean_xs), range(warm_steps + 2))
    assert_identical(snapshot(clean), snapshot(optimizer))


def test_a_bad_option_set_mid_run_stops_the_step():
    xs, optimizer = two_groups("defaults")
    train(optimizer, lambda _: loss(xs), range(2))
    before = snapshot(optimizer)[0]
    for name in ("lr", "penalty_weight"):
        optimizer.param_groups[1][name] = -1.0
        for _ in range(2):
            with pytest.raises(ValueError, match=name):
                optimizer.step()
        optimizer.param_groups[1][name] = 1.0
    assert_identical(before, snapshot(optimizer)[0])


@pytest.mark.parametrize("clearing", ["none", "in place", "not at all"])
def test_a_closure_without_backward(clearing):
    xs, optimizer = two_groups("defaults")
    train(optimizer, lambda _: loss(xs), range(2))
    before = snapshot(optimizer)

    def closure():
        if clearing != "not at all":
            optimizer.zero_grad(set_to_none=clearing == "none")
        return loss(xs)

    with pytest.raises(RuntimeError, match="backward"):
        optimizer.step(closure)
    assert_identical(before, snapshot(optimizer))


SPOILERS = {
    "zero column": lambda x: x[:, 1].zero_(),
    "zero row": lambda x: x[1].zero_(),
    "copied column": lambda x: x[:, 1].copy_(x[:, 0]),
    "zero": torch.Tensor.zero_,
    "scaled up": lambda x: x.mul_(1e6),
    "huge": lambda x: x.mul_(1e30),
    "tiny": lambda x: x.mul_(1e-30),
    "nan": lambda x: x[0, 0].fill_(math.nan),
}


@pytest.mark.parametrize("options", [(1e-2, 0), (1e-2, 0.9), (1e-2,), ()])
@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, SPHERE, geoopt.EuclideanStiefelExact()])
def test_whatever_was_done_a_step_ends_on_the_manifold_or_raises(fused, manifold, options):
    for name, spoil in SPOILERS.items():
        x = point(manifold, 30, 4)
        optimizer = MARSADMM([x], *options, fused=fused)
        train(optimizer, lambda _, x=x: x[2:].sin().sum(), range(3), "plain")
        spoil(x.data)
        before = x.detach().clone()
        try:
            optimizer.step()
        except FloatingPointError:
            assert name in ("huge", "nan", "scaled up")
            torch.testing.assert_close(x.detach(), before, rtol=0, atol=0, equal_nan=True)
        else:
            assert manifold.check_point_on_manifold(x, atol=1e-4), name


@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, SPHERE, geoopt.Euclidean()])
def test_a_step_that_overflows_changes_no_group(fused, manifold):
    xs = [point(SPHERE, 5), point(manifold, 6, 2)]
    optimizer = MARSADMM([{"params": x} for x in xs], 0.1, 0.9, fused=fused)
    train(optimizer, lambda _: sum(x.sin().sum() for x in xs), range(2), "plain")
    optimizer.param_groups[1]["lr"] = 1e39
    before = snapshot(optimizer)
    with pytest.raises(FloatingPointError, match="infinite step"):
        optimizer.step()
    assert_identical(before, snapshot(optimizer))


def test_a_prox_that_returns_nan_changes_nothing():
    class Broken:
        factor = 1.0

        def prox(self, u, step):
            return u * self.factor

    x, penalty = point(SPHERE, 5), Broken()
    optimizer = MARSADMM([x], penalty=penalty)
    train(optimizer, lambda _: x.sum(), range(2), "plain")
    before, penalty.factor = snapshot(optimizer), math.nan
    with pytest.raises(FloatingPointError, match="its penalty"):
        optimizer.step()
    assert_identical(before, snapshot(optimizer))


def test_a_complex_parameter_on_a_real_subspace():
    manifold = geoopt.Sphere(intersection=torch.randn(5, 2))
    with pytest.raises(TypeError, match="complex parameter cannot lie"):
        MARSADMM([geoopt.ManifoldParameter(torch.randn(5, dtype=torch.cfloat), manifold)])


@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, SPHERE])
def test_a_parameter_off_its_manifold(double, manifold):
    x = point(manifold, 6, 3)
    torch.nn.init.normal_(x)
    with pytest.warns(UserWarning, match=r"not on its .*stabilize\(\)"):
        take_step(MARSADMM([x]), lambda: x.sum())
    assert manifold.check_point_on_manifold(x, atol=1e-12, rtol=0)
    torch.nn.init.normal_(x)
    optimizer = MARSADMM([x])
    optimizer.stabilize()
    take_step(optimizer, lambda: x.sum())
    assert manifold.check_point_on_manifold(x)


def test_a_manifold_that_raises_changes_nothing():
    class Fickle(geoopt.Sphere):
        broken = False

        def retr(self, x, u):
            if self.broken:
                raise torch.linalg.LinAlgError("no retraction")
            return super().retr(x, u)

    xs = [point(SPHERE, 5), point(Fickle(), 5)]
    optimizer = MARSADMM(xs, penalty=L1(0.1))
    train(optimizer, lambda _: sum(xs).sum(), range(3), "plain")
    before, xs[1].manifold.broken = snapshot(optimizer), True
    with pytest.raises(torch.linalg.LinAlgError):
        optimizer.step()
    assert_identical(before, snapshot(optimizer))
