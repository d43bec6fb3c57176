"""A sparse orthonormal network under FSDP2: torchrun --nproc-per-node 2 examples/sharded.py"""

from marsadmm_torch import MARSADMM, Sparsity, orthogonal

import torch
import torch.distributed as dist
from _common import batches, exit_rank, load_images, parser
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

args = parser(__doc__, steps=600).parse_args()
dist.init_process_group("gloo" if args.device == "cpu" else None)
mesh = init_device_mesh(args.device, (dist.get_world_size(),))
torch.manual_seed(0)
images, labels = (own[dist.get_rank() :: mesh.size()] for own in load_images(args))

layers = [orthogonal(nn.Linear(images.shape[1], 16)), nn.Linear(16, 10)]
model = nn.Sequential(layers[0], nn.ReLU(), layers[1])
fully_shard(model, mesh=mesh)  # it replaces the parameters, so the optimizer comes after it
count = Sparsity(0.6, shared=True, ramp=args.steps // 2)
optimizer = MARSADMM([layer.bias for layer in layers])
optimizer.add_param_group({"params": [layer.weight for layer in layers], "penalty": count})

for batch, target in batches(images, labels, size=32, steps=args.steps):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(batch), target).backward()
    optimizer.step()

optimizer.finalize()  # like every method that reads the parameters, on all ranks
summary = optimizer.summary(model)
if dist.get_rank() == 0:
    print(summary)
exit_rank()
