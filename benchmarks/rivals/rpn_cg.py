"""Runs Huang and Si's RPN-CG in Octave, from a checkout of github.com/wutauopt/RPN-CG."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import scipy.io
import scipy.sparse
import torch

from ..problems.field import Instance


class Answer(NamedTuple):
    value: float
    seconds: float  # by its own clock, without Octave's start
    finished: bool  # it stopped by its own rule


def is_available(checkout: Path | None) -> bool:
    return bool(checkout and (checkout / "CM" / "solvers").is_dir() and shutil.which("octave"))


def solve(checkout: Path, instance: Instance, is_modes: bool) -> Answer:
    """With the settings of its authors' tables, and one thread.

    On compressed modes they start it with n p steps of a subgradient method. Their time counts.
    """
    (n, p), matrix = instance.start.shape, instance.data["matrix"]().numpy()
    options = {"n": float(n), "r": float(p), "mu": instance.terms[0][0].weight, "tol": 1e-8 * n * p}
    options |= {"maxiter": 3000.0 if is_modes else 5000.0, "stop": 1e-8, "outputgap": 1e9}
    given = {
        "A": scipy.sparse.csc_matrix(-matrix) if is_modes else matrix,  # it maximises x'Ax
        "option": options | {"x0": instance.start.numpy()},
    }
    solvers = (checkout / ("CM" if is_modes else "SPCA") / "solvers").resolve()
    warm_start = (
        "first = option; first.phi_init = option.x0; first.maxiter = option.n * option.r;"
        "first.type = 1; first.F_manpg = -1e10; [option.x0, ~, ~, before] = Re_sub_grad(A, first);"
    )
    program = (
        "addpath(genpath(getenv('SOLVERS'))); load('given.mat'); before = 0;"
        f"{warm_start * is_modes}"
        f"[x, values, ~, steps, ~, seconds] = driver_rpncg(A, option{f', {50 / n}, 0' * is_modes});"
        "seconds += before; value = values(end);"
        "save('-v7', 'found.mat', 'value', 'steps', 'seconds');"
    )
    threads = str(torch.get_num_threads())
    environment = {"SOLVERS": str(solvers), "OMP_NUM_THREADS": threads}
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(Path(folder, "given.mat"), given)
        subprocess.run(
            ["octave", "--no-gui", "--quiet", "--eval", program],
            cwd=folder,
            env=os.environ | environment | {"OPENBLAS_NUM_THREADS": threads},
            capture_output=True,
            check=True,
        )
        found = scipy.io.loadmat(Path(folder, "found.mat"), squeeze_me=True)
    return Answer(found["value"], found["seconds"], found["steps"] < options["maxiter"])
