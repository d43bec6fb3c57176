"""Learns a rotation that readies a layer for 4-bit weights and activations.

For an orthogonal R, (x R)(W R)' is x W', so R changes only what the rounding sees.
"""

import argparse

from marsadmm_torch import MARSADMM

import geoopt
import torch
from torch import Tensor

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--width", type=int, default=128)
options.add_argument("--steps", type=int, default=300)
args = options.parse_args()

# In place of a real layer: as in a transformer, a few directions of the inputs are far the largest.
torch.manual_seed(0)
spectrum = torch.arange(1, args.width + 1) ** -0.7
inputs = torch.randn(10_000, args.width) * spectrum
weight = torch.randn(4 * args.width, args.width)
training, held_out = inputs.split(8000)


def four_bits(x: Tensor) -> Tensor:
    """Each row on its own grid. The gradient passes straight through the rounding."""
    unit = x.abs().amax(-1, keepdim=True) / 7
    return unit * (x / unit + ((x / unit).round() - x / unit).detach())


def error(x: Tensor, rotation: Tensor) -> Tensor:
    exact, rounded = x @ weight.T, four_bits(x @ rotation) @ four_bits(weight @ rotation).T
    return (rounded - exact).square().sum() / exact.square().sum()


R = geoopt.ManifoldParameter(geoopt.EuclideanStiefel().random(args.width, args.width))
print(f"no rotation      {error(held_out, torch.eye(args.width)):.4f}")
print(f"random rotation  {error(held_out, R.detach()):.4f}")

optimizer = MARSADMM([("R", R)])
for _ in range(args.steps):
    optimizer.zero_grad()
    error(training[torch.randint(len(training), (256,))], R).backward()
    optimizer.step()

optimizer.finalize()
print(f"learnt rotation  {error(held_out, R.detach()):.4f}\n")
print(optimizer.summary())
