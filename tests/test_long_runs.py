"""The defaults are unbiased and bounded, and do not run away, with sparse gradients too."""

import math

import pytest
import torch
from helpers import STIEFEL, point, train
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

from marsadmm_torch import L1, MARSADMM

LAYOUTS = pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
SEEDS = st.integers(0, 1000)


def stepped(optimizer, x, gradient, sparse):
    x.grad = gradient.to_sparse(1) if sparse else gradient
    optimizer.step()


def skewed(kind, rate, steps):
    """Draws with mean 0 and variance 1, whose median is far from 0."""
    if kind == "rare":
        draws = (torch.rand(steps) < rate).float()
    else:
        draws = (-0.35 * math.log(rate) * torch.randn(steps)).exp()
    return (draws - draws.mean()) / draws.std()


@LAYOUTS
@settings(max_examples=4)
@example(kind="rare", rate=0.005, scale=1.0, seed=0)
@given(
    kind=st.sampled_from(["rare", "log-normal"]),
    rate=st.floats(0.005, 0.2),
    scale=st.sampled_from([1e-6, 1.0, 1e6]),
    seed=SEEDS,
)
def test_unbiased_under_skewed_noise(sparse, kind, rate, scale, seed):
    """All entries have the same noise, so a whole gradient is unusual when a rare draw comes."""
    torch.manual_seed(seed)
    x, noise = nn.Parameter(torch.ones(2, 3)), skewed(kind, rate, 8000)
    optimizer, answer = MARSADMM([x]), torch.randn(2, 3)
    for draw in noise:
        stepped(optimizer, x, scale * (x.detach() - answer - draw), sparse)
    optimizer.finalize()
    # The mean of the draws, weighted as an average of points weighs them, is as near as can be.
    weights = torch.arange(8000.0).div(8000) ** 6
    best = float(weights @ noise / weights.sum())
    assert (x - answer - best).abs().max() < 0.4 * abs(float(noise.median()))


@LAYOUTS
@settings(max_examples=6)
@given(size=st.sampled_from([1e3, 1e6, -1e9]), first=st.integers(20, 900), seed=SEEDS)
def test_a_few_corrupt_batches_do_no_harm(sparse, size, first, seed):
    errors = []
    for corrupt in ((), (first, first + 1, first + 30, 950, 980)):
        torch.manual_seed(seed)
        x = nn.Parameter(torch.ones(10, 10))
        optimizer = MARSADMM([x])
        for step in range(1000):
            gradient = x.detach() + torch.randn(10, 10)
            stepped(optimizer, x, gradient * (size if step in corrupt else 1), sparse)
        optimizer.finalize()
        errors.append(x.norm())
    assert errors[1] < 1.3 * errors[0]


SPELLS = st.tuples(st.integers(1, 60), st.integers(-12, 12), st.floats(0, 1), st.floats(0, 1))


@LAYOUTS
@example(spells=[(60, 0, 1, 1), (1, 0, 1, 1), *[(60, 0, 0.02, 1)] * 8], momentum=None, weight=0)
@given(
    spells=st.lists(SPELLS, min_size=1, max_size=8),
    momentum=st.sampled_from([None, 0.0, 0.999]),
    weight=st.sampled_from([0, 1e-6, 1]),
)
def test_bounded_whatever_the_gradients(fused, sparse, spells, momentum, weight):
    """In each spell the gradients have another size, share of nonzeros and share of drift."""
    torch.manual_seed(0)
    x = nn.Parameter(torch.randn(6, 5, dtype=torch.float64))
    optimizer = MARSADMM(
        [x], momentum=momentum, penalty=L1(weight) if weight else None, fused=fused
    )
    for steps, power, density, drift in spells:
        for _ in range(steps):
            before, present = x.detach().clone(), torch.rand(6, 5) < density
            gradient = 10.0**power * present * (drift + (1 - drift) * torch.randn_like(x))
            stepped(optimizer, x, gradient, sparse)
            bound = 3 * optimizer.param_groups[0]["step_size"]
            assert (x - before).abs().max() <= bound * (1 + 1e-9) + 1e-15


def logistic_loss(inputs, labels, steps, sparse=False, build=MARSADMM, batch_size=32):
    """Over all samples, after a run from 0."""
    torch.manual_seed(1)
    weights, bias = nn.Parameter(torch.zeros(inputs.shape[1], 1)), nn.Parameter(torch.zeros(1))
    optimizer = build([weights, bias])

    def loss(rows):
        scores = (inputs[rows] @ weights)[:, 0] + bias
        return F.binary_cross_entropy_with_logits(scores, labels[rows])

    is_ours = isinstance(optimizer, MARSADMM)
    for step, rows in enumerate(torch.randint(len(inputs), (steps, batch_size))):
        if not is_ours:
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        optimizer.zero_grad()
        loss(rows).backward()
        stepped(optimizer, weights, weights.grad, sparse)
    if is_ours:
        optimizer.finalize()
    return loss(slice(None)).item()


def binary_features(count, width, sharpness, positives):
    inputs = (torch.rand(count, width) < 0.4 / torch.arange(1, width + 1).sqrt()).float()
    scores = inputs @ (sharpness * torch.randn(width))
    return inputs, torch.bernoulli((scores - scores.quantile(1 - positives)).sigmoid())


@LAYOUTS
@settings(max_examples=4)
@example(sharpness=100.0, positives=0.03, seed=0)
@given(sharpness=st.floats(1, 100), positives=st.floats(0.02, 0.5), seed=SEEDS)
def test_no_runaway_where_the_classes_are_nearly_separable(sparse, sharpness, positives, seed):
    torch.manual_seed(seed)
    table = binary_features(3000, 60, sharpness, positives)
    losses = [logistic_loss(*table, steps, sparse, batch_size=8) for steps in (50, 500, 5000)]
    assert losses == sorted(losses, reverse=True)


@LAYOUTS
def test_sparse_features_end_near_a_tuned_adam(sparse):
    table = binary_features(30_000, 300, 2.5, 0.025)
    adam = logistic_loss(*table, 4000, build=torch.optim.Adam)
    assert logistic_loss(*table, 4000, sparse) < 1.15 * adam


def test_a_rare_event_is_predicted_as_often_as_it_happens():
    ratios = []
    for seed in range(3):
        torch.manual_seed(seed)
        inputs = torch.randn(60_000, 6)
        events, model = torch.bernoulli(torch.sigmoid(inputs[:, :1] - 6)), nn.Linear(6, 1)

        def loss(rows, inputs=inputs, events=events, model=model):
            return F.binary_cross_entropy_with_logits(model(inputs[rows]), events[rows])

        optimizer = MARSADMM(model.parameters())
        train(optimizer, loss, torch.randint(60_000, (8000, 24)), "plain")
        optimizer.finalize()
        ratios.append(model(inputs).sigmoid().mean().item() / events.mean().item())
    assert ratios == pytest.approx([1] * 3, abs=0.25)
    assert sum(ratios) / 3 == pytest.approx(1, abs=0.12)


def test_a_noisy_number_is_not_taken_to_have_settled():
    """Its average force is small at some reviews by chance. The last point is then no better."""
    x = nn.Parameter(torch.ones(1))
    optimizer = MARSADMM([x])
    for step in range(2000):
        stepped(optimizer, x, x.detach() + torch.randn(1), False)
        if step > 200 and step % 10 == 0:
            last = x.item()
            with optimizer.finalized():
                assert x.item() != last


@pytest.mark.parametrize(
    ("low", "high", "slope", "intercept", "error"),
    [
        (-500, 500, 1.8, 32, 0.3),
        (0, 100, 0.5, 0.7, 0.3),
        (-1, 1, 50, 1e3, 0.3),
        (0, 3, 8e4, 2e5, 1),
    ],
)
def test_a_line_far_from_its_start_is_fitted(low, high, slope, intercept, error):
    line = nn.Linear(1, 1)
    optimizer, inputs = MARSADMM(line.parameters()), low + (high - low) * torch.rand(2000, 32, 1)

    def misses(x):
        return line(x) - slope * x - intercept

    train(optimizer, lambda x: (misses(x) + 0.3 * torch.randn(32, 1)).square().mean(), inputs)
    optimizer.finalize()
    assert misses(inputs).square().mean().sqrt() < error


@LAYOUTS
def test_new_rows_in_a_trained_table_are_learnt(sparse):
    goal, table = torch.randn(100, 8), nn.Embedding(100, 8, sparse=sparse)
    table.weight.data[5:] = goal[5:]
    optimizer = MARSADMM(table.parameters())

    def loss(rows):
        return (table(rows) - goal[rows] + 0.1 * torch.randn(4, 8)).square().sum()

    train(optimizer, loss, torch.randint(100, (3000, 4)), "plain")
    optimizer.finalize()
    assert (table.weight - goal)[:5].square().mean().sqrt() < 0.15


@pytest.mark.parametrize("seed", range(2))
def test_a_long_run_without_noise_does_not_ring(double, seed):
    torch.manual_seed(seed)
    covariance = torch.tensor(load_digits().data / 16).T.cov()
    x = point(STIEFEL, 64, 8)
    optimizer = MARSADMM([x], penalty=L1(0.02))

    def backward():
        x.grad = -2 * covariance @ x.detach()

    for _ in range(9000):
        backward()
        optimizer.step()
    assert max(optimizer.kkt(backward)) < 1e-5


def test_the_first_steps_keep_their_memory_without_noise(double):
    x, average = nn.Parameter(torch.zeros(8)), 0.0
    optimizer = MARSADMM([x])
    for k in range(1, 101):
        force = 1 + k / 100
        stepped(optimizer, x, torch.full((8,), force), sparse=False)
        average += min(2.5 * k**-0.8, 1) * (force - average)
    assert optimizer.state[x]["force"].tolist() == pytest.approx([average] * 8)
