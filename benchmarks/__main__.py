"""The command line."""

import argparse
import importlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from .data.files import DataError
from .harness.options import Options

EXPERIMENTS = {
    "defaults": "the untuned optimizer against tuned geoopt, on many problems",
    "endurance": "the same on long runs, with rare classes, raw units and heavy tails",
    "solve": "minimize on nonsmooth and constrained problems and public sets, beside special codes",
    "noisy": "those problems through the untuned optimizer, with noisy gradients",
    "ablation": "what each part of the default rule buys",
    "pretrained": "the untuned optimizer against tuned AdamW, on pretrained models",
    "shrink": "held-out loss and speed of transformers with neurons cut out",
    "prune": "quality against the share of zeros, beside other ways of pruning",
    "layers": "ResNet-18 with orthonormal, half-zero weights",
    "pca": "OrthogonalSparsePCA against scikit-learn and xeofs",
    "spca": "sparse PCA (the paper's section 5.1)",
    "classifier": "the sphere classifier (section 5.2)",
    "noise": "the paper's Table 2",
    "readings": "how the paper's sums may be sampled",
    "precision": "time to KKT residuals of 1e-6, beside ManPG-Ada",
    "rate": "the KKT residuals against k",
    "race": "wall time to a given objective on sparse PCA",
    "step": "time, memory and operator calls of one step",
    "cuda": "the fused step as CUDA code: its results and launches, or its time on a GPU",
    "sharded": "memory and communication of a step under FSDP2",
    "scaling": "time and memory against the number of rows",
}


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, got {text!r}")
    return int(text)


def _pattern(text: str) -> str:
    try:
        return re.compile(text).pattern
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no regular expression: {error}") from None


def _device(text: str) -> torch.device:
    try:
        return torch.ones(1, device=text).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not available: {error}") from None


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        epilog="\n".join(f"{name:12}{text}" for name, text in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("experiment", choices=EXPERIMENTS)
    add("--dataset", help="a name, or a CSV, LIBSVM, .npy or .mat file (default: all found)")
    add("--data", type=Path, default=os.environ.get("MARSADMM_DATA") or "data", help="data folder")
    add("--model", help="a pretrained model's folder or hub name (default: those published)")
    add("--text", type=Path, help="lines of `label<TAB>sentence` (default: WordNet)")
    add("--rpn-cg", type=Path, help="a checkout of RPN-CG, for `solve` to run in Octave")
    add("--s2mpj", type=Path, help="a checkout of GrattonToint/S2MPJ, for `solve`")
    add("--maros-meszaros", type=Path, help="one of qpsolvers/maros_meszaros_qpbenchmark")
    add("--sdplib", type=Path, help="one of vsdp/SDPLIB")
    add("--bfloat16", action="store_true", help="fine-tune and distil under autocast")
    add("--match", type=_pattern, help="a regular expression that picks problems (race: methods)")
    add("--download", action="store_true", help="fetch MNIST and LIBSVM sets that are missing")
    add("--device", type=_device, default="cpu")
    add("--seeds", type=_positive, help="how many starts (default: 10; endurance 3; --quick 1)")
    add("--budget", type=_positive, help="gradient evaluations per run")
    add("--threads", type=_positive, default=1, help="torch's threads (default: 1)")
    add("--out", type=Path, default="results", help="finished runs found here are not repeated")
    add("--quick", action="store_true", help="a small version, to see that it works")
    add("--tune-only", action="store_true", help="only the grid searches, which are not timed")
    settings = vars(parser.parse_args(arguments))
    experiment = settings.pop("experiment")
    torch.set_num_threads(settings.pop("threads"))
    usual = 3 if experiment == "endurance" else 10
    settings["seeds"] = settings["seeds"] or (1 if settings["quick"] else usual)
    options = Options(**settings)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        importlib.import_module(f"{__package__}.experiments.{experiment}").main(options)
    except (DataError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(f"interrupted; finished runs are in {options.out}, and the same command resumes")


if __name__ == "__main__":
    main()
