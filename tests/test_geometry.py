import geoopt
import pytest
import torch
from helpers import CANONICAL, SPHERE, STIEFEL, assert_near, orthogonality_error, point, twin
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.harness.meters import peak_bytes
from marsadmm_torch import L1, MARSADMM
from marsadmm_torch._geometry import geometry_of


@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL, SPHERE])
@given(
    batch=st.sampled_from([(), (1,), (2, 3)]),
    p=st.integers(2, 5),
    extra=st.integers(0, 12),
    length=st.sampled_from([1e-6, 0.1, 7.9, 300.0]),
)
def test_matches_geoopt(double, manifold, batch, p, extra, length):
    param = point(manifold, *batch, p + extra, p)
    geometry, x, raw = geometry_of(param), param.detach(), torch.randn_like(param)
    u = manifold.egrad2rgrad(x, raw)
    assert_near(geometry.gradient(x, raw), u, 1e-12)
    scale, v = length / float(u.norm()), manifold.proju(x, torch.randn_like(x))
    end, carried = manifold.retr_transp(x, scale * u, v)
    careful = length > geometry.safe_length
    moved, ours = geometry.retract_with(x, scale * u, v, careful)
    assert_near(ours, carried, 1e-9)
    assert_near(moved, end, 1e-9)
    assert_near(geometry.retract(x, scale * u, careful), end, 1e-9)
    assert_near(geometry.transport(x, end, v), carried, 1e-6 * max(length, 1))


@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL])
@pytest.mark.parametrize("length", [1, 7.9, 100, 1e4, 1e8])
@pytest.mark.parametrize("shape", [(50, 4), (6, 4)])
def test_a_huge_step_of_rank_one_stays_orthonormal(device, manifold, length, shape):
    x = point(manifold, *shape)
    optimizer = MARSADMM([x], 0.0, 0)
    x.grad = torch.zeros_like(x)
    optimizer.step()
    x.grad = torch.randn(shape[0], 1).expand(shape).clone()
    optimizer.param_groups[0]["lr"] = length / float(manifold.proju(x.detach(), x.grad).norm())
    optimizer.step()
    assert orthogonality_error(x) < 1e-5


def test_orthogonality_holds_over_100_000_steps(device):
    xs = [point(STIEFEL, 20, 4), point(CANONICAL, 20, 4)]
    groups = [{"params": xs[0]}, {"params": xs[1], "lr": 0.01, "momentum": 0.9}]
    optimizer, worst = MARSADMM(groups, penalty=L1(0.05)), 0.0
    for _ in range(1000):
        for gradient in torch.randn(100, 4, 20).mT:
            xs[0].grad = xs[1].grad = gradient
            optimizer.step()
        worst = max(worst, *map(orthogonality_error, xs))
    assert worst < 1e-5


@pytest.mark.parametrize("manifold", [STIEFEL, CANONICAL])
@pytest.mark.parametrize("kind", ["defaults", "paper", "momentum"])
def test_no_n_by_n_matrix_is_formed(manifold, kind):
    x = point(manifold, 3000, 3)
    make = MARSADMM.paper if kind == "paper" else MARSADMM
    optimizer = make([x], penalty=L1(0.1), **({"momentum": 0.9} if kind == "momentum" else {}))

    def closure():
        x.grad = torch.randn_like(x)

    def work():
        for _ in range(3):
            optimizer.step(closure)
        optimizer.finalize()

    assert x.nbytes < peak_bytes(work, x.device) < 40 * x.nbytes


def test_a_subclass_keeps_its_own_retraction(double):
    class Polar(geoopt.EuclideanStiefel):
        def retr(self, x, u):
            return self.projx(x + u)

    x = point(Polar(), 6, 3)
    start, x.grad = twin(x).detach(), torch.randn_like(x)
    MARSADMM([x], 0.5, 0).step()
    assert_near(x, STIEFEL.projx(start - 0.5 * STIEFEL.proju(start, x.grad)), 1e-12)
