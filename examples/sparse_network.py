"""A small ReLU network whose first layer is sparse and orthonormal."""

import geoopt
import torch
from _common import batches, load_images, parser, print_structure
from torch import nn

from marsadmm_torch import L1, MARSADMM

args = parser(__doc__, steps=2000).parse_args()
torch.manual_seed(0)
images, labels = load_images(args)
split = len(images) * 5 // 6

width = min(64, images.shape[1] // 2)
W = geoopt.ManifoldParameter(geoopt.Stiefel().random(images.shape[1], width, device=args.device))
head = nn.Sequential(nn.ReLU(), nn.Linear(width, 10)).to(args.device)
optimizer = MARSADMM([W], penalty=L1(1e-3))
optimizer.add_param_group({"params": head.parameters(), "penalty": None})

for batch, target in batches(images[:split], labels[:split], size=128, steps=args.steps):
    optimizer.zero_grad()
    nn.functional.cross_entropy(head(batch @ W), target).backward()
    optimizer.step()

optimizer.finalize()
with torch.no_grad():
    correct = head(images[split:] @ W).argmax(1) == labels[split:]
    print(f"held-out accuracy   {correct.float().mean():.1%}")
    print_structure(W)
