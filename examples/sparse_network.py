"""A small network of stock layers, whose first is orthonormal and nine tenths zero."""

from marsadmm_torch import MARSADMM, Sparsity, orthogonal

import torch
from _common import batches, load_images, parser, print_structure
from torch import nn

args = parser(__doc__, steps=2000).parse_args()
torch.manual_seed(0)
images, labels = load_images(args)
split, pixels = len(images) * 5 // 6, images.shape[1]

width = min(64, pixels // 4)
model = nn.Sequential(nn.Linear(pixels, width), nn.ReLU(), nn.Linear(width, 10)).to(args.device)
first = orthogonal(model[0]).get_parameter("weight")
others = [param for param in model.parameters() if param is not first]
optimizer = MARSADMM(others)
optimizer.add_param_group({"params": [first], "penalty": Sparsity(0.9)})

for batch, target in batches(images[:split], labels[:split], size=128, steps=args.steps):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(batch), target).backward()
    optimizer.step()

optimizer.finalize()
with torch.no_grad():
    correct = model(images[split:]).argmax(1) == labels[split:]
    print(f"held-out accuracy   {correct.float().mean():.1%}")
    print_structure(first.T)
