"""What the command line gives an experiment."""

from dataclasses import dataclass
from pathlib import Path

import torch


@dataclass(frozen=True)
class Options:
    dataset: str | None
    data: Path
    download: bool
    device: torch.device
    seeds: int
    budget: int | None
    out: Path
    quick: bool
    tune_only: bool

    def evaluations(self, full: int = 2000) -> int:
        """The budget of one run, in minibatch gradients."""
        return self.budget or (full // 10 if self.quick else full)
