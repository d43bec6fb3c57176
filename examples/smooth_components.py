"""Components that are sparse and piecewise flat: L1 plus total variation over each image."""

from marsadmm_torch import L1, MARSADMM, FiniteDifference

import geoopt
import torch
from _common import batches, load_images, parser, print_structure, save_components

args = parser(__doc__, steps=3000, picture="smooth_components.png").parse_args()
torch.manual_seed(0)
images, _ = load_images(args)
side = round(images.shape[1] ** 0.5)

stiefel = geoopt.EuclideanStiefel()
X = geoopt.ManifoldParameter(stiefel.random(side * side, 10, device=args.device))
optimizer = MARSADMM(
    [X],
    penalty=[L1(0.04), L1(0.04)],
    operator=[None, FiniteDifference(dim=0, shape=(side, side))],
)

for (batch,) in batches(images, size=50, steps=args.steps):
    optimizer.zero_grad()
    (-(batch @ X).square().sum(1).mean()).backward()
    optimizer.step()

optimizer.finalize()
_, differences = optimizer.auxiliary(X)
print(f"flat neighbours     {(differences == 0).float().mean():.1%}")
print_structure(X.detach())
save_components(X, args.out)
