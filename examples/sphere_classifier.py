"""The paper's sparse classifier with unit-length weights, telling 3s from 8s."""

from marsadmm_torch import L1, MARSADMM

import geoopt
import torch
from _common import batches, load_images, parser
from torch import Tensor

args = parser(__doc__, steps=1000).parse_args()
torch.manual_seed(0)
images, labels = load_images(args)
chosen = (labels == 3) | (labels == 8)
features = images[chosen] - images[chosen].mean(0)
signed = features * torch.where(labels[chosen] == 3, 1.0, -1.0)[:, None]
held_out, training = signed[: len(signed) // 5], signed[len(signed) // 5 :]

x = geoopt.ManifoldParameter(geoopt.Sphere().random(images.shape[1], device=args.device))
optimizer = MARSADMM([x], penalty=L1(0.005))

for (batch,) in batches(training, size=100, steps=args.steps):

    def closure(batch: Tensor = batch) -> Tensor:
        optimizer.zero_grad()
        loss = (1 - torch.sigmoid(batch @ x)).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)

optimizer.finalize()
print(f"held-out accuracy   {(held_out @ x > 0).float().mean():.1%}")
print(f"sparsity            {(x == 0).float().mean():.1%} exact zeros")
print(f"norm                {x.detach().norm():.6f}")
