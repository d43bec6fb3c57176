"""Trains a CNN with half of its filters zero, then cuts those channels out with torch-pruning."""

import copy
import timeit
from functools import partial
from typing import Any

from marsadmm_torch import MARSADMM, GroupSparsity

import torch
import torch_pruning
from _common import batches, load_images, parser
from torch import nn

args = parser(__doc__, steps=600).parse_args()
torch.manual_seed(0)
pixels, labels = load_images(args)
side, split = round(pixels.shape[1] ** 0.5), len(pixels) * 5 // 6
images = pixels.view(-1, 1, side, side)


def block(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, stride=2), nn.BatchNorm2d(outputs), nn.ReLU()]


head = [nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4 * 64, 10)]
model: Any = nn.Sequential(*block(1, 32), *block(32, 64), *head).to(args.device)
STAGES = [(0, 1, 3), (3, 4, 8)]  # a convolution, its BatchNorm, and the layer that reads them
filters = [model[index].weight for index, _, _ in STAGES]
optimizer = MARSADMM([param for param in model.parameters() if param.ndim < 4])
count = GroupSparsity(0.5, shared=True, ramp=args.steps // 2)
optimizer.add_param_group({"params": filters, "penalty": count})

for batch, target in batches(images[:split], labels[:split], size=64, steps=args.steps):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(batch), target).backward()
    optimizer.step()

optimizer.finalize()
torch.optim.swa_utils.update_bn(images[: min(split, 5000)].split(500), model)
small = copy.deepcopy(model.eval())
graph = torch_pruning.DependencyGraph().build_dependency(small, example_inputs=images[:1])

for convolution, norm, reader in ([small[index] for index in stage] for stage in STAGES):
    dead = ~convolution.weight.flatten(1).any(1)
    with torch.no_grad():
        # A zero filter still gives a constant, from its bias and BatchNorm. The reader's bias takes
        # that over, which is exact because the reader has no padding.
        constants = norm(convolution.bias.view(1, -1, 1, 1)).relu().flatten() * dead
        reader.bias += reader.weight.view(len(reader.weight), len(dead), -1).sum(2) @ constants
    channels = dead.nonzero().flatten().tolist()
    graph.get_pruning_group(convolution, torch_pruning.prune_conv_out_channels, channels).prune()

with torch.no_grad():
    held_out = images[split:][:2000]
    correct = small(held_out).argmax(1) == labels[split:][:2000]
    sizes = [sum(param.numel() for param in own.parameters()) for own in (small, model)]
    times = [min(timeit.repeat(partial(own, held_out), number=1)) for own in (small, model)]
    print(f"held-out accuracy   {correct.float().mean():.1%}")
    print(f"change of outputs   {(small(held_out) - model(held_out)).abs().max():.1e}")
    print(f"parameters          {sizes[0]} of {sizes[1]}")
    print(f"speed-up            {times[1] / times[0]:.1f}")
