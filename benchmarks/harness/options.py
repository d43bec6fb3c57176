"""What the command line gives an experiment."""

import re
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
    match: str | None = None
    model: str | None = None
    text: Path | None = None
    bfloat16: bool = False
    rpn_cg: Path | None = None
    s2mpj: Path | None = None
    maros_meszaros: Path | None = None
    sdplib: Path | None = None

    def wants(self, name: str) -> bool:
        return re.search(self.match or "", name) is not None

    def evaluations(self, full: int = 2000) -> int:
        """The budget of one run, in minibatch gradients."""
        return self.budget or (full // 10 if self.quick else full)
