"""A hyperplane's normal, from points of which half are outliers: minimise |A x|_1 on the sphere."""

import argparse
from pathlib import Path

from marsadmm_torch import L1, MARSADMM

import geoopt
import torch
from _common import save
from matplotlib.figure import Figure
from torch.nn.functional import normalize

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--dimension", type=int, default=30)
options.add_argument("--points", type=int, default=1000)
options.add_argument("--steps", type=int, default=2000)
options.add_argument("--out", type=Path, default="hyperplane.png", help="where the picture goes")
args = options.parse_args()
torch.manual_seed(0)

normal = normalize(torch.randn(args.dimension), dim=0)
inliers, outliers = torch.randn(2, args.points // 2, args.dimension)
A = normalize(torch.cat([inliers - torch.outer(inliers @ normal, normal), outliers]), dim=1)

least_squares = torch.linalg.svd(A, full_matrices=False).Vh[-1]
x = geoopt.ManifoldParameter(least_squares.clone(), manifold=geoopt.Sphere())
optimizer = MARSADMM([x], penalty=L1(1.0), operator=A, penalty_only=True)


def angle() -> float:
    return float((x.detach() - (x.detach() @ normal) * normal).norm().asin())


angles = []
for _ in range(args.steps):
    angles.append(angle())
    optimizer.step()
optimizer.finalize()
angles.append(angle())

print(f"least squares angle {angles[0]:.1e}")
print(f"angle               {angles[-1]:.1e}")
figure = Figure(figsize=(8, 3), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy(angles)
left.set(xlabel="step", ylabel="angle to the true normal")
right.plot(A @ least_squares, ".", markersize=3, label="least squares")
right.plot(A @ x.detach(), ".", markersize=3, label="L1")
right.set(xlabel="point (inliers first)", ylabel="distance from the hyperplane")
right.legend()
save(figure, args.out)
