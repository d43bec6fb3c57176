"""Counts of zeros in training: held zeros, ranking by loss, and shared counts."""

from functools import partial

import pytest
import torch
from helpers import assert_near, orthogonality_error, train
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from marsadmm_torch import MARSADMM, GroupSparsity, KeepZeros, Sparsity, orthogonal, unit_norm
from marsadmm_torch._penalties import selection
from marsadmm_torch._penalties.ranking import by_size

SCALED = {"defaults": MARSADMM, "adamw": partial(MARSADMM.adamw, lr=0.01)}
MAKERS = SCALED | {"lr": partial(MARSADMM, lr=0.02), "sgd": partial(MARSADMM, lr=0.02, momentum=0)}


def zeros(tensors):
    return sum(int((tensor == 0).sum()) for tensor in tensors)


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("constrain", [lambda layer: layer, unit_norm], ids=["plain", "unit"])
def test_the_model_that_trains_is_the_sparse_one(fused, make, constrain):
    layer, inputs = constrain(nn.Linear(20, 8)), torch.randn(100, 20)
    optimizer = make([layer.weight], penalty=Sparsity(0.8, ramp=50), fused=fused)

    def loss(_=None):
        return (layer(inputs) - inputs[:, :8] - inputs[:, 8:16]).square().mean()

    for steps in (100, 7, 7):
        train(optimizer, loss, range(steps), "plain")
        before = loss().item()
        assert zeros([layer.weight]) == 128
        if constrain is unit_norm:
            assert_near(layer.weight.norm(dim=1), torch.ones(8), 1e-5)
        with optimizer.finalized():
            assert zeros([layer.weight]) == 128 and loss().item() < 1.1 * before + 0.02


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_an_entry_that_the_gradients_ask_for_comes_back(make):
    x, target = nn.Parameter(torch.zeros(20)), torch.zeros(20)
    x.data[:5], target[:4], target[-1] = 0.3, 0.3, 2.0
    optimizer = make([x], penalty=Sparsity(keep=5))
    train(optimizer, lambda _: (x - target - 0.05 * torch.randn(20)).square().sum(), range(600))
    optimizer.finalize()
    assert_near(x, target, 0.1)


@pytest.mark.parametrize("make", SCALED.values(), ids=SCALED)
@pytest.mark.parametrize(
    "count",
    [partial(Sparsity, 0.5), partial(Sparsity, keep=2, of=4), partial(GroupSparsity, 0.5, dim=0)],
)
def test_small_weights_that_carry_the_loss_are_kept(make, count):
    loud = torch.arange(16) % 2 == 0
    truth, scales = torch.where(loud, 0.3, 1.0).expand(4, 16), torch.where(loud, 10.0, 0.3)
    x = nn.Parameter(truth.clone())

    def loss(_):
        inputs = torch.randn(32, 16) * scales
        return (inputs @ (x - truth).T + torch.randn(32, 4)).square().mean()

    optimizer = make([x], penalty=count(ramp=50))
    train(optimizer, loss, range(100), "plain")
    optimizer.finalize()
    assert torch.equal(x != 0, loud.expand(4, 16))
    assert torch.equal(count().prox(truth, 1.0) != 0, ~loud.expand(4, 16))


@pytest.mark.parametrize("constrain", [lambda layer: layer, orthogonal], ids=["plain", "Stiefel"])
def test_the_step_goes_by_the_kept_entries_however_many_are_dropped(fused, constrain):
    def last_step(width):
        torch.manual_seed(0)
        layer = constrain(nn.Linear(width, 2, bias=False))
        target = torch.block_diag(*torch.randn(2, 1, 5))
        target = nn.functional.pad(target, (0, width - 10)) * 20
        optimizer = MARSADMM([layer.weight], penalty=Sparsity(keep=10, ramp=20), fused=fused)

        def loss(_):
            return (layer.weight - target - 0.1 * torch.randn(2, width)).square().sum()

        train(optimizer, loss, range(300), "plain")
        return optimizer.param_groups[0]["step_size"]

    assert last_step(1000) > 0.25 * last_step(10)


def network():
    layers = [nn.Linear(12, 16), unit_norm(nn.Linear(16, 16)), orthogonal(nn.Linear(16, 4))]
    return nn.Sequential(*layers), [layer.weight for layer in layers]


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("share", [0.7, 0.95])
@pytest.mark.filterwarnings("ignore:the zeros come in")
def test_a_shared_count_is_exact_and_empties_no_layer(fused, make, share):
    (model, weights), inputs = network(), torch.randn(50, 12)
    optimizer = make(weights, penalty=Sparsity(share, shared=True, ramp=40), fused=fused)
    for steps in (0, 15, 60):
        train(optimizer, lambda _: (model(inputs) - inputs[:, :4]).square().mean(), range(steps))
        with optimizer.finalized():
            assert zeros(weights) == round(share * 512) and all(w.any() for w in weights)
            assert_near(weights[1].norm(dim=1), torch.ones(16), 1e-5)
            assert orthogonality_error(weights[2].T) < 1e-5


@pytest.mark.parametrize("kind", [Sparsity, GroupSparsity])
def test_a_shared_count_goes_where_it_costs_least(kind):
    xs = [nn.Parameter(torch.randn(10, 3) + 3) for _ in range(3)]
    targets, unit = [x.detach().clone() for x in xs], 3 if kind is GroupSparsity else 1
    optimizer = MARSADMM(xs, penalty=kind(keep=14, shared=True, ramp=30))

    def loss(_):
        errors = [(x - t - 0.1 * torch.randn(10, 3)).square().sum() for x, t in zip(xs, targets)]
        return errors[0] + 1e-3 * errors[1]  # the third has no gradient

    train(optimizer, loss, range(60), "plain")
    optimizer.finalize()
    kept = [int(x.count_nonzero()) // unit for x in xs]
    assert sum(kept) == 14 and kept[1] == 1 and kept[2] >= 1


@pytest.mark.parametrize("make", SCALED.values(), ids=SCALED)
def test_a_shared_count_does_not_empty_a_layer_by_its_few_early_gradients(make):
    """Distillation starts where the gradients vanish. The two layers matter equally."""
    busy, seldom = xs = [nn.Parameter(torch.randn(40, 5)) for _ in range(2)]
    targets = [x.detach() + 1e-3 * torch.randn(40, 5) for x in xs]
    optimizer = make(xs, penalty=Sparsity(0.8, shared=True, ramp=60))

    def loss(step):
        inputs = torch.randn(4, 40)
        errors = [(inputs @ (x - target)).square().sum() for x, target in zip(xs, targets)]
        return errors[0] + errors[1] if step < 2 else errors[0]

    train(optimizer, loss, range(80), "plain")
    for end in (lambda: None, optimizer.finalize):
        end()
        assert zeros(xs) == 320 and min(busy.count_nonzero(), seldom.count_nonzero()) >= 15


def test_bad_shared_counts():
    weights = network()[1]
    with pytest.raises(ValueError, match="share it need at least 21"):
        MARSADMM(weights, penalty=Sparsity(keep=20, shared=True))
    with pytest.raises(ValueError, match="no operator"):
        MARSADMM(weights[:1], penalty=Sparsity(0.5, shared=True), operator=torch.eye(16))
    with pytest.raises(ValueError, match="shared"):
        Sparsity(keep=2, of=4, shared=True)


@given(
    sizes=st.lists(st.integers(0, 3000), min_size=1, max_size=4),
    share=st.floats(0, 1),
    levels=st.sampled_from([1, 3, 10**6]),
    deviations=st.sampled_from([0.01, 4.0]),
)
def test_the_selection_is_a_sorts(monkeypatch, sizes, share, levels, deviations):
    monkeypatch.setattr(selection, "_DEVIATIONS", deviations)  # so narrow a bracket misses
    monkeypatch.setattr(selection, "_CPU_BLOCK", 500)
    torch.manual_seed(0)
    xs = [torch.randint(-levels, levels, (2, size)).float().T for size in sizes]
    joined = torch.cat([x.flatten() for x in xs]).abs()
    kept = round(share * len(joined))
    flags = selection.largest([by_size(x) for x in xs], kept, len(joined))
    expected = joined.argsort(descending=True, stable=True)[:kept].sort().values
    assert torch.equal(torch.cat([own.flatten() for own in flags]).nonzero()[:, 0], expected)


def test_finalize_long_before_the_ramp_ends_warns(recwarn):
    for ramp in (1000, 20):
        x = nn.Parameter(torch.randn(100))
        optimizer = MARSADMM([x], penalty=Sparsity(0.8, ramp=ramp))
        train(optimizer, lambda _, x=x: x.sin().sum(), range(40), "plain")
        optimizer.finalize()
    assert ["ramp=1000" in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.parametrize("shared", [False, True])
def test_the_zeros_come_in_over_the_optimizers_steps_even_with_no_gradient(fused, shared):
    busy, seldom, never = xs = [nn.Parameter(torch.randn(10, 20)) for _ in range(3)]
    optimizer = MARSADMM(xs, penalty=Sparsity(0.8, ramp=40, shared=shared), fused=fused)
    for steps, share in ((range(21), 0.7), (range(21, 41), 0.8)):
        train(optimizer, lambda k: (busy if k % 13 else seldom).sin().sum(), steps, "plain")
        assert zeros(xs) == share * 600 and (shared or zeros([never]) == zeros([busy]))
    optimizer.finalize()
    assert zeros(xs) == 480


def test_the_ramp_waits_while_its_whole_group_is_frozen():
    head, body = nn.Parameter(torch.randn(5)), nn.Parameter(torch.randn(100), requires_grad=False)
    optimizer = MARSADMM([{"params": head}, {"params": body, "penalty": Sparsity(0.8, ramp=20)}])
    for steps, expected in ((30, 0), (11, 70)):
        train(optimizer, lambda _: head.sum() + body.sin().sum(), range(steps), "plain")
        assert zeros([body]) == expected
        body.requires_grad_()


def test_weights_with_other_zeros_that_are_loaded_keep_their_entries(fused):
    x = nn.Parameter(torch.arange(1.0, 11))
    optimizer = MARSADMM.adamw([x], penalty=Sparsity(0.5, ramp=20), fused=fused)
    train(optimizer, lambda _: x.sum(), range(23), "plain")
    with torch.no_grad():
        x.copy_(x.flip(0))
    train(optimizer, lambda _: x.sum(), range(1), "plain")
    assert x[:5].min() > 5
    train(optimizer, lambda _: x.sum(), range(10), "plain")
    assert x[:5].all() and not x[5:].any()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("dim", [0, 1])
def test_blocks_vanish_together(fused, dim, shared):
    target = torch.tensor([3.0, 0.1, 1, 1, 0.5, 0.5, 2, 2]).expand(3, 8)
    target = target if dim == 0 else target.T
    x = nn.Parameter(target.clone())
    count = GroupSparsity(keep=2, dim=dim, block=2, ramp=20, shared=shared)
    expected = [True, True, False, False, False, False, True, True]
    assert count.prox(target, 1.0).any(dim).tolist() == expected
    optimizer = MARSADMM([x], 0.01, penalty=count, fused=fused)
    train(optimizer, lambda _: (x - target).square().sum(), range(25), "plain")
    optimizer.finalize()
    assert x.any(dim).tolist() == expected
    with pytest.raises(ValueError, match="blocks of 3"):
        MARSADMM([x], penalty=GroupSparsity(0.5, dim=dim, block=3))


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_keep_zeros_holds_the_pattern_through_a_checkpoint_and_finalize(fused, make, dtype):
    (model, weights), inputs = network(), torch.randn(50, 12).to(dtype)
    MARSADMM(weights, penalty=Sparsity(0.5)).finalize()
    model.to(dtype)
    patterns, start = [weight != 0 for weight in weights], weights[0].detach().clone()
    optimizer = make(weights, penalty=KeepZeros(), fused=fused)
    for _ in range(2):
        train(optimizer, lambda _: (model(inputs) - inputs[:, :4]).square().mean(), range(15))
        assert all(torch.equal(w != 0, own) for w, own in zip(weights[:2], patterns))
        saved, optimizer = optimizer.state_dict(), make(weights, penalty=KeepZeros(), fused=fused)
        optimizer.load_state_dict(saved)  # the orthonormal one has no exact zeros just now
    optimizer.finalize()
    assert all(torch.equal(weight != 0, own) for weight, own in zip(weights, patterns))
    assert not torch.equal(weights[0], start) and orthogonality_error(weights[2].T) < 0.02


def test_keep_zeros_equals_adamw_with_masked_gradients(double):
    mask = torch.rand(30) < 0.5
    xs = [nn.Parameter(mask * torch.arange(1.0, 31).sin()) for _ in range(2)]
    xs[1].register_hook(lambda gradient: gradient * mask)
    pair = MARSADMM.adamw(xs[:1], penalty=KeepZeros()), torch.optim.AdamW(xs[1:])
    for x, optimizer in zip(xs, pair):
        train(optimizer, lambda _, x=x: (x - 1).square().sum(), range(30), "plain")
    assert_near(*xs, 1e-12)


def test_a_count_beside_keep_zeros_adds_to_them():
    x = nn.Parameter(torch.arange(20.0) % 4)
    optimizer = MARSADMM([x], penalty=[Sparsity(0.5, ramp=20), KeepZeros()])
    train(optimizer, lambda _: (x - 5).square().sum(), range(45), "plain")
    optimizer.finalize()
    assert zeros([x]) == 10 and not x[::4].any()


@pytest.mark.parametrize("penalty", [KeepZeros(), Sparsity(0.8), Sparsity(0.8, shared=True)])
def test_only_zeros_that_are_new_lengthen_the_step(penalty):
    def last_step(start, count):
        torch.manual_seed(0)
        x = nn.Parameter(start.clone())
        optimizer = MARSADMM([x], penalty=count)
        for _ in range(60):
            x.grad = torch.randn(500) + 1e3 * (x.detach() - start) * (x != 0)
            optimizer.step()
        return optimizer.param_groups[0]["step_size"]

    dense = torch.ones(500)
    pruned = dense * (torch.arange(500) % 5 == 0)
    assert last_step(pruned, penalty) < 0.1 * last_step(dense, Sparsity(0.8, ramp=20))
