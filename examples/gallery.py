"""Three nonsmooth problems on manifolds, each solved by `minimize` with no option set."""

import argparse
from pathlib import Path

from marsadmm_torch import L1, minimize

import geoopt
import torch
from _common import save
from matplotlib.figure import Figure

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--out", type=Path, default="gallery.png", help="where the picture goes")
args = options.parse_args()
torch.manual_seed(0)
stiefel, spd = geoopt.Stiefel(), geoopt.SymmetricPositiveDefinite()

modes = geoopt.ManifoldParameter(stiefel.random(256, 4, dtype=torch.float64))
results = [minimize(lambda: 13.1 * (modes - modes.roll(1, 0)).square().sum(), modes, L1(0.1))]

points = (3 * torch.eye(3)[torch.arange(60) // 20] + 0.7 * torch.randn(60, 3)).double()
affinity = (-torch.cdist(points, points).square() / 4).exp()
roots = affinity.sum(1).rsqrt()
laplacian = torch.eye(60) - roots[:, None] * affinity * roots
X = geoopt.ManifoldParameter(torch.linalg.eigh(laplacian).eigenvectors[:, :3].clone(), stiefel)
results.append(minimize(lambda: (X * (laplacian @ X)).sum(), X, L1(0.02), lambda X: X @ X.T))

S = torch.corrcoef(torch.randn(500, 20).double().cumsum(1).T)
P = geoopt.ManifoldParameter(torch.eye(20).double(), spd)
results.append(minimize(lambda: (S * P).sum() - P.logdet(), P, L1(0.02 * (1 - torch.eye(20)))))

print(f"converged           {sum(result.converged for result in results)} of 3")
figure = Figure(figsize=(10, 3), layout="constrained")
first, second, third = figure.subplots(1, 3)
first.plot(modes.detach())
first.set(title="compressed modes", xlabel="place on the ring")
second.imshow((X @ X.T).detach().abs(), cmap="Blues")
second.set(title="sparse spectral clustering: XX'", xticks=[], yticks=[])
limit = float(P.detach().abs().max()) / 2
third.imshow(P.detach().masked_fill(P == 0, torch.nan), cmap="RdBu_r", vmin=-limit, vmax=limit)
third.set(title="graphical lasso: P", facecolor="0.85", xticks=[], yticks=[])
save(figure, args.out)
