import copy
import pickle

import geoopt
import pytest
import torch
from helpers import assert_near, orthogonality_error, train
from torch import nn

from marsadmm_torch import L1, MARSADMM, orthogonal, unit_norm


def channels_last(layer):
    return layer.to(memory_format=torch.channels_last)


LAYERS = {
    "wide": (lambda: nn.Linear(9, 4), "weight"),
    "tall": (lambda: nn.Linear(4, 9), "weight"),
    "square": (lambda: nn.Linear(5, 5), "weight"),
    "conv1d": (lambda: nn.Conv1d(3, 4, 3), "weight"),
    "many filters": (lambda: nn.Conv2d(1, 12, 3), "weight"),
    "grouped": (lambda: nn.Conv2d(4, 6, 3, groups=2), "weight"),
    "transposed": (lambda: nn.ConvTranspose3d(3, 2, 2), "weight"),
    "channels last": (lambda: channels_last(nn.Conv2d(3, 5, 3)), "weight"),
    "channels last, many filters": (lambda: channels_last(nn.Conv2d(2, 9, 2)), "weight"),
    "embedding": (lambda: nn.Embedding(10, 3), "weight"),
    "lstm": (lambda: nn.LSTM(3, 4), "weight_hh_l0"),
    "attention": (lambda: nn.MultiheadAttention(4, 2), "out_proj.weight"),
}


def error(weight):
    rows = weight.flatten(1)
    return orthogonality_error(rows.T if len(rows) < rows.shape[1] else rows)


def exercise(weight, optimizer, steps=30):
    pull = torch.linspace(-3, 3, weight.numel()).sin().view(weight.shape)
    before = weight.detach().clone()
    train(optimizer, lambda _: (weight - pull).square().sum(), range(steps), "plain")
    assert (weight - pull).square().sum() < (before - pull).square().sum()


@pytest.mark.parametrize("kind", LAYERS)
def test_orthogonal(double, kind):
    make, name = LAYERS[kind]
    layer = make()
    weight, keys = layer.get_parameter(name), list(layer.state_dict())
    strides, (left, _, right) = weight.stride(), torch.linalg.svd(weight.detach().flatten(1), False)
    assert orthogonal(layer, name) is layer and layer.get_parameter(name) is weight
    assert isinstance(weight, geoopt.ManifoldParameter) and weight.stride() == strides
    assert list(layer.state_dict()) == keys
    assert_near(weight.flatten(1), left @ right, 1e-12)

    others = [copy.deepcopy(weight) for _ in range(3)]
    optimizer = MARSADMM([weight], penalty=L1(0.1))
    exercise(weight, optimizer, 12)
    exercise(others[0], MARSADMM(others[:1], penalty=L1(0.1), fused=False), 12)
    assert optimizer.kernels() == {"compiled"} or not weight.is_cpu
    assert_near(weight, others[0], 1e-8)
    exercise(others[1], geoopt.optim.RiemannianSGD([others[1]], 0.01, momentum=0.9))
    exercise(others[2], geoopt.optim.RiemannianAdam([others[2]], 0.01, stabilize=5))
    optimizer.finalize()
    assert max(map(error, [weight, *others])) < 1e-12
    assert optimizer.auxiliary(weight).shape == weight.shape
    make().load_state_dict(layer.state_dict())


@pytest.mark.parametrize("dim", [None, 0, 1, -1])
@pytest.mark.parametrize("kind", ["embedding", "grouped", "channels last"])
def test_unit_norm(double, kind, dim):
    weight = unit_norm(LAYERS[kind][0](), dim=dim).weight
    other, optimizer = copy.deepcopy(weight), MARSADMM([weight])
    exercise(weight, optimizer, 12)
    exercise(other, MARSADMM([other], fused=False), 12)
    assert_near(weight, other, 1e-8)
    optimizer.finalize()
    lengths = weight.flatten(1).norm(dim=1) if dim is None else weight.norm(dim=dim)
    assert_near(lengths, torch.ones_like(lengths), 1e-12)


def assigned(layer):
    layer.load_state_dict(copy.deepcopy(layer.state_dict()), assign=True)
    return layer


def from_meta(layer):
    with torch.device("meta"):
        empty = orthogonal(nn.Conv2d(3, 5, 3))
    empty.to_empty(device="cpu").load_state_dict(layer.state_dict())
    return empty


def swapped(layer):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return layer.double().float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


@pytest.mark.parametrize(
    "move",
    [
        copy.deepcopy,
        lambda m: pickle.loads(pickle.dumps(m)),
        lambda m: m.double(),
        channels_last,
        assigned,
        from_meta,
        swapped,
    ],
)
def test_the_constraint_survives(move):
    layer = assigned(move(orthogonal(nn.Conv2d(3, 5, 3))))
    exercise(layer.weight, MARSADMM(layer.parameters()))
    assert error(layer.weight) < 1e-5


def test_tied_weights_stay_tied():
    table, head = nn.Embedding(10, 3), nn.Linear(3, 10)
    head.weight = table.weight
    orthogonal(table)
    assert head.weight is table.weight and error(head.weight) < 1e-5


def test_a_recurrent_layer_runs_and_compiles_as_before():
    layer, stock, inputs = orthogonal(nn.GRU(3, 4), "weight_hh_l0"), nn.GRU(3, 4), torch.randn(5, 3)
    train(MARSADMM(layer.parameters()), lambda _: layer(inputs)[0].sum(), range(20))
    stock.load_state_dict(layer.state_dict())
    assert torch.equal(stock(inputs)[0], layer(inputs)[0])
    linear = orthogonal(nn.Linear(3, 2))
    assert_near(
        torch.compile(linear, backend="aot_eager", fullgraph=True)(inputs), linear(inputs), 0
    )


@pytest.mark.parametrize(
    ("make", "name", "message"),
    [
        (lambda: nn.LazyLinear(3), "weight", "lazy"),
        (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(3, 3)), "weight", "parametrized"),
        (lambda: nn.LSTM(3, 3), "weight", "it has: weight_ih_l0"),
        (lambda: nn.Linear(3, 3), "bias", "no matrix"),
    ],
)
def test_what_cannot_be_constrained(make, name, message):
    with pytest.raises(ValueError, match=message):
        orthogonal(make(), name)
