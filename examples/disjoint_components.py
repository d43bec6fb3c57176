"""Orthonormal components of MNIST whose projection X X' is sparse, so that they form parts.

The operator is not linear. Its adjoint comes from autograd.
"""

from marsadmm_torch import L1, MARSADMM

import geoopt
import torch
from _common import batches, load_images, parser, save_components
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

args = parser(__doc__, steps=1500, picture="disjoint_components.png").parse_args()
torch.manual_seed(0)
images, _ = load_images(args)
side = round(images.shape[1] ** 0.5)
images = adaptive_avg_pool2d(images.view(-1, side, side), min(side, 14)).flatten(1)


def projection(x: Tensor) -> Tensor:
    return x @ x.T


X = geoopt.ManifoldParameter(geoopt.Stiefel().random(images.shape[1], 10, device=args.device))
optimizer = MARSADMM([X], penalty=L1(0.01), operator=projection)
for (batch,) in batches(images, size=100, steps=args.steps):
    optimizer.zero_grad()
    (-(batch @ X).square().sum(1).mean()).backward()
    optimizer.step()
optimizer.finalize()

x = X.detach()
print(f"explained variance  {(images @ x).square().sum() / images.square().sum():.1%}")
print(f"unrelated pairs     {(projection(x).abs() < 1e-5).float().mean():.1%}")
save_components(x, args.out)
