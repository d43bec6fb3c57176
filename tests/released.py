"""The runs that the archives in fixtures/ hold. Do not change them.

With a release on the path, `python tests/released.py FOLDER` writes its routes_<format>.tar.xz.
"""

import contextlib
import copy
import sys
import tarfile
import tempfile
from pathlib import Path

import routes
import torch
from torch import nn

from marsadmm_torch import L1, MARSADMM, Box, Sparsity, orthogonal

KINDS = ["defaults", "count", "box", "momentum", "lr", "adamw"]
FIXTURES = Path(__file__).parent / "fixtures"


def build(kind):
    torch.manual_seed(0)
    model = orthogonal(nn.Linear(6, 3).double())
    penalty = {"count": Sparsity(0.5, ramp=20), "box": Box(-0.6, 0.6)}.get(kind, L1(0.05))
    groups = [{"params": [model.weight], "penalty": penalty}, {"params": [model.bias]}]
    if kind == "adamw":
        return model, MARSADMM.adamw(groups, 0.01)
    return model, MARSADMM(groups, *{"momentum": (0.01, 0.9), "lr": (0.01,)}.get(kind, ()))


def advance(model, optimizer, steps, scale=1):
    for step in steps:
        batch = (torch.arange(48, dtype=torch.float64).view(8, 6) ** 2 + step).sin()
        optimizer.zero_grad()
        (scale * (model(batch) - batch[:, :3] - 1).square().mean()).backward()
        optimizer.step()


def extracted(name, folder):
    with tarfile.open(FIXTURES / name) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        archive.extractall(folder)
    return folder


def values(model):
    return [param.detach().clone() for param in model.parameters()]


def assert_goes_on(params, expected, start, share):
    """The error is at most that share of the movement, which standing still would not pass."""
    for ours, theirs, before in zip(params, expected, start, strict=True):
        assert (ours.detach() - theirs).norm() <= share * (theirs - before).norm()


def write_routes(folder):
    """Each run is saved after a clipped gradient, a new penalty_weight and `eval()`."""
    runs, expected = {kind: build(kind) for kind in KINDS}, {}
    for kind, (model, optimizer) in runs.items():
        advance(model, optimizer, range(20))
        with optimizer.finalized():
            best = values(model)
        advance(model, optimizer, range(20, 39))
        advance(model, optimizer, [39], scale=5)
        expected[kind] = {"best": best, "iterate": values(model)}
        optimizer.param_groups[0]["penalty_weight"] = 3.0
        optimizer.eval()
    for route in routes.ROUTES[:-1]:  # a broadcast loads the full one
        routes.save(route, runs, folder / route)
    for kind, (model, optimizer) in runs.items():
        expected[kind]["saved"] = copy.deepcopy(dict(optimizer.state_dict()))
        optimizer.train()
        advance(model, optimizer, [40])
        expected[kind]["after 41"] = values(model)
    torch.save(expected, folder / "expected.pt")
    return optimizer.state_dict()["format_version"]


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        version = write_routes(Path())  # a folder's metadata holds its path
        with tarfile.open(target / f"routes_{version}.tar.xz", "x:xz") as archive:
            archive.add(".")
