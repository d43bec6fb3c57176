"""What the examples share: their options, their images and their pictures."""

import argparse
import os
import sys
from collections.abc import Iterator
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any, NoReturn

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import MNIST
from tqdm import tqdm


def parser(description: str | None, steps: int, picture: str = "") -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    data = os.environ.get("MARSADMM_DATA") or "data"
    result.add_argument("--data", type=Path, default=data, help="the folder that holds MNIST/raw")
    result.add_argument("--download", action="store_true", help="fetch MNIST if it is missing")
    result.add_argument("--steps", type=int, default=steps)
    result.add_argument("--device", default="cpu")
    if picture:
        result.add_argument("--out", type=Path, default=picture, help="where the picture goes")
    return result


def load_images(args: argparse.Namespace) -> tuple[Tensor, Tensor]:
    """Centred pixels in [0, 1], one image a row, and the labels."""
    if args.download or (args.data / "MNIST" / "raw" / "train-images-idx3-ubyte").exists():
        try:
            mnist = MNIST(args.data, download=args.download)
        except (RuntimeError, ValueError, AssertionError) as error:
            sys.exit(f"MNIST in {args.data} is incomplete or damaged: {error}")
        images, labels = mnist.data.flatten(1) / 255, mnist.targets
    else:
        print(
            f"No MNIST in {args.data}. Pass --download to fetch it, or name its folder with --data "
            "or MARSADMM_DATA.\nRunning on scikit-learn's 8 x 8 digits instead."
        )
        digits = load_digits()
        images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
    print(f"{len(images):,} images of {images.shape[1]} pixels")
    return (images - images.mean(0)).to(args.device), labels.to(args.device)


def batches(*tensors: Tensor, size: int, steps: int) -> Iterator[Any]:
    """A DataLoader's batches, epoch after epoch, with a progress bar on a terminal."""
    loader = DataLoader(TensorDataset(*tensors), size, shuffle=True, drop_last=True)
    return iter(tqdm(islice(chain.from_iterable(repeat(loader)), steps), total=steps, disable=None))


def exit_rank() -> NoReturn:
    """Leave the process group, and end the process without Python's clean-up.

    DDP and FSDP2 keep gloo's threads alive after the group is destroyed. If one of them frees a
    tensor during that clean-up, the process aborts, although the run has succeeded.
    """
    torch.distributed.destroy_process_group()
    sys.stdout.flush()
    os._exit(0)


def print_structure(x: Tensor) -> None:
    error = torch.linalg.norm(x.T @ x - torch.eye(x.shape[1], device=x.device))
    print(f"sparsity            {(x == 0).float().mean():.1%} exact zeros")
    print(f"orthogonality error {error:.1e}")


def save_components(x: Tensor, path: Path) -> None:
    """Each column as an image: red is positive, blue negative, and grey exactly zero."""
    side, rows = round(len(x) ** 0.5), -(-x.shape[1] // 5)
    figure = Figure(figsize=(8, 1.6 * rows), layout="constrained")
    for index, column in enumerate(x.detach().cpu().T):
        panel = figure.add_subplot(rows, 5, index + 1, xticks=[], yticks=[], facecolor="0.85")
        image, limit = column.masked_fill(column == 0, torch.nan), float(column.abs().max())
        panel.imshow(image.reshape(side, side), cmap="RdBu_r", vmin=-limit, vmax=limit)
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"picture             {path}")
