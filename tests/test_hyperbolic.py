"""Embeddings in hyperbolic space, in float32 too."""

import warnings

import geoopt
import pytest
import torch
from helpers import assert_near, train
from torch.nn import functional as F

from marsadmm_torch import MARSADMM
from marsadmm_torch._geometry import geometry_of

BALL, LORENTZ = geoopt.PoincareBall(), geoopt.Lorentz()
SPACES = pytest.mark.parametrize("space", [BALL, LORENTZ], ids=["ball", "Lorentz"])


def near_origin(space, count, spread=1e-3):
    return geoopt.ManifoldParameter(space.projx(spread * torch.randn(count, 5)), space)


def radii(x):
    return x.manifold.dist0(x.detach().double())


def tree_loss(x, batch_size):
    """In a ternary tree, a node is to be nearer to an ancestor than to ten other nodes."""
    related = torch.eye(len(x), dtype=torch.bool)
    for node in range(1, len(x)):
        related[node] |= related[(node - 1) // 3]
    pairs = related.tril(-1).nonzero()

    def loss(_=None):
        own = pairs[torch.randint(len(pairs), (batch_size,))]
        others = torch.randint(len(x), (batch_size, 10))
        points = F.embedding(torch.cat([own, others], 1), x, sparse=True)
        scores = -x.manifold.dist(points[:, :1], points[:, 1:])
        excluded = F.pad(related[own[:, :1], others], (1, 0))
        return -scores.masked_fill(excluded, -1e9).log_softmax(1)[:, 0].mean()

    return loss


@SPACES
@pytest.mark.filterwarnings("ignore:.*Use float64")
def test_a_tree_is_embedded_in_float32_and_no_point_is_flung_away(space):
    x = near_origin(space, 121)
    optimizer, loss = MARSADMM([x]), tree_loss(x, 64)
    for _ in range(1200):
        before = radii(x)
        train(optimizer, loss, [None], "plain")
        assert (radii(x) - before).max() < 2
    optimizer.finalize()
    assert radii(x).max() > 6 and tree_loss(x, 5000)() < 0.25  # from log(11)


@SPACES
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "build",
    [MARSADMM, lambda xs, **more: MARSADMM.adamw(xs, 0.05, weight_decay=0, **more)],
    ids=["defaults", "adamw"],
)
def test_a_point_is_held_at_the_limit_with_one_warning(fused, space, sparse, build):
    x, rows = near_origin(space, 3, 0.3), torch.arange(3)
    optimizer = build([x], fused=fused)

    def distance(sign):
        return sign * space.dist0(F.embedding(rows, x, sparse=sparse)).sum()

    with pytest.warns(match="Use float64") as caught:
        train(optimizer, distance, [-1] * 400, "plain")
    assert len(caught) == 1 and radii(x).min() > 6 and radii(x).max() < 9
    assert space.dist(x, x.roll(1, 0)).isfinite().all()
    train(optimizer, distance, [1] * 600, "plain")
    assert radii(x).max() < 5


@SPACES
def test_float64_has_room_where_float32_has_none(double, space):
    x = near_origin(space, 3, 0.3)
    with warnings.catch_warnings(action="error"):
        train(MARSADMM([x]), lambda _: (space.dist0(x) - 9).square().sum(), range(500), "plain")
    assert_near(radii(x), torch.full((3,), 9.0), 0.05)


@pytest.mark.parametrize("radius", [0.5, 7.0])
def test_lorentz_in_float32_agrees_with_geoopt_in_float64(radius):
    direction = F.pad(F.normalize(torch.randn(20, 4, dtype=torch.float64), dim=1), (1, 0))
    x = LORENTZ.projx(LORENTZ.expmap0(radius * direction).float().double())
    u, v = (LORENTZ.transp0(x, F.pad(0.3 * torch.randn_like(x[:, 1:]), (1, 0))) for _ in range(2))
    y = LORENTZ.projx(LORENTZ.expmap(x, u).float().double())
    ours = geometry_of(geoopt.ManifoldParameter(x.float(), LORENTZ))
    carried = ours.transport(x.float(), y.float(), v.float()).double()
    assert LORENTZ.norm(LORENTZ.proju(y, carried) - LORENTZ.transp(x, y, v)).max() < 0.05
    squares = ours.squares(x.float(), v.float()).sum(-1).double()
    torch.testing.assert_close(squares, LORENTZ.inner(x, v), rtol=0.01, atol=0)
    way = ours.way_to(x.float(), y.float()).double()
    assert LORENTZ.norm(LORENTZ.proju(x, way) - LORENTZ.logmap(x, y)).max() < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_the_last_rows_go_on_after_most_have_arrived(seed):
    torch.manual_seed(seed)
    goal, start = BALL.expmap0(0.6 * torch.randn(2, 12, 2))
    x = geoopt.ManifoldParameter(start, BALL)

    def loss(rows):
        return BALL.dist2(F.embedding(rows, x, sparse=True), goal[rows]).sum()

    train(MARSADMM([x]), loss, torch.randint(12, (1500, 2)), "plain")
    assert BALL.dist(x, goal).max() < 1e-2


@pytest.mark.parametrize("kind", [geoopt.PoincareBall, geoopt.Stereographic])
@pytest.mark.parametrize("curvature_first", [False, True])
def test_a_learnt_curvature_has_geoopts_iterates(double, fused, kind, curvature_first):
    start, lengths = 0.05 * torch.randn(15, 3), 0.5 + 2 * torch.rand(15, 15)
    i, j = torch.triu_indices(15, 15, 1)

    def run(build):
        space = kind(learnable=True)
        x = geoopt.ManifoldParameter(start.clone(), space)
        params = [x, *space.parameters()][:: -1 if curvature_first else 1]

        def loss(_=None):
            return (space.dist(x[i], x[j]) - lengths[i, j]).square().mean()

        train(build(params), loss, range(200), "plain")
        return x, space.k, loss()

    theirs = run(lambda params: geoopt.optim.RiemannianSGD(params, 0.03, momentum=0.9))
    ours = run(lambda params: MARSADMM(params, 0.03, momentum=0.9, fused=fused))
    for found, expected in zip(ours, theirs):
        assert_near(found, expected, 1e-8)
    assert run(MARSADMM)[2] < 1.2 * theirs[2]
