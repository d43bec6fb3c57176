"""Sparse PCA on several processes: torchrun --nproc-per-node 2 examples/distributed.py"""

from marsadmm_torch import L1, MARSADMM

import geoopt
import torch
import torch.distributed as dist
from _common import batches, exit_rank, load_images, parser, print_structure
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


class Reconstruction(nn.Module):
    def __init__(self, pixels: int) -> None:
        super().__init__()
        self.X = geoopt.ManifoldParameter(geoopt.EuclideanStiefel().random(pixels, 10))

    def forward(self, z: Tensor) -> Tensor:
        return (z - z @ self.X @ self.X.T).square().sum(1).mean()


args = parser(__doc__, steps=1000).parse_args()
dist.init_process_group("gloo")
torch.manual_seed(0)
images, _ = load_images(args)
shard = images[dist.get_rank() :: dist.get_world_size()]

module = Reconstruction(images.shape[1]).to(args.device)
model = DistributedDataParallel(module)
optimizer = MARSADMM(model.parameters(), penalty=L1(0.1), replicated=True)

for (batch,) in batches(shard, size=25, steps=args.steps):
    optimizer.zero_grad()
    model(batch).backward()  # every rank gets the mean gradient
    optimizer.step()

optimizer.finalize()
if dist.get_rank() == 0:
    print_structure(module.X.detach())
exit_rank()
