"""Sparse PCA: orthonormal components of MNIST, most of whose pixels are exactly zero."""

from functools import partial

from marsadmm_torch import L1, MARSADMM

import geoopt
import torch
from _common import batches, load_images, parser, print_structure, save_components
from torch import Tensor

options = parser(__doc__, steps=1500, picture="components.png")
options.add_argument("--components", type=int, default=10)
options.add_argument("--mu", type=float, default=0.1, help="the weight of the L1 penalty")
options.add_argument("--paper", action="store_true", help="Algorithm 1 with the paper's constants")
args = options.parse_args()
torch.manual_seed(0)
images, _ = load_images(args)

stiefel = geoopt.EuclideanStiefel()
X = geoopt.ManifoldParameter(stiefel.random(images.shape[1], args.components, device=args.device))
penalty = L1(args.mu)
optimizer = (MARSADMM.paper if args.paper else MARSADMM)([X], penalty=penalty)


def reconstruction_error(z: Tensor) -> Tensor:
    return (z - z @ X @ X.T).square().sum(1).mean()


def gradient_on(batch: Tensor) -> Tensor:
    optimizer.zero_grad()
    loss = reconstruction_error(batch)  # the penalty is the optimizer's job
    loss.backward()
    return loss


for (batch,) in batches(images, size=50, steps=args.steps):
    if args.paper:  # it takes each batch's gradient at two points
        optimizer.step(partial(gradient_on, batch))
    else:
        gradient_on(batch)
        optimizer.step()

optimizer.finalize()
print(f"kernel              {', '.join(optimizer.kernels())}")
with torch.no_grad():
    print(f"objective           {reconstruction_error(images) + penalty(X):.3f}")
    print_structure(X)
save_components(X, args.out)
