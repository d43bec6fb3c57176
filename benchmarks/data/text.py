"""Labelled sentences."""

from pathlib import Path
from typing import NamedTuple

import torch

from .files import DataError, MissingDataError, text_of

WORDNET = Path("/usr/share/wordnet")  # where Debian's wordnet-base puts it
_PARTS = ("adj", "adv", "noun", "verb")


class Text(NamedTuple):
    name: str
    sentences: list[str]
    labels: list[int]


def load(path: Path | None) -> Text:
    """Lines of `label<TAB>sentence`, or WordNet's definitions with their 45 classes. Shuffled."""
    path = path or WORDNET
    if not path.exists():
        raise MissingDataError(
            f"{path} was not found: give --text a file with lines of `label<TAB>sentence`, or "
            "WordNet's folder"
        )
    pairs = _wordnet(path) if path.is_dir() else _lines(path)
    number = {label: index for index, label in enumerate(sorted({label for label, _ in pairs}))}
    order = torch.randperm(len(pairs), generator=torch.Generator().manual_seed(0)).tolist()
    return Text(path.name, [pairs[i][1] for i in order], [number[pairs[i][0]] for i in order])


def _wordnet(folder: Path) -> list[tuple[str, str]]:
    lines = (line for part in _PARTS for line in text_of(folder / f"data.{part}").splitlines())
    return [(line.split()[1], line.split("|")[1].strip()) for line in lines if "|" in line]


def _lines(path: Path) -> list[tuple[str, str]]:
    pairs = []
    for number, line in enumerate(text_of(path).splitlines(), 1):
        label, _, sentence = (part.strip() for part in line.partition("\t"))
        if "\ufffd" in line:  # text_of's mark for a byte that it could not decode
            raise DataError(f"{path} is not UTF-8 on line {number}: save it as UTF-8")
        if label and sentence:
            pairs.append((label, sentence))
        elif label or sentence:
            raise DataError(f"{path} has no `label<TAB>sentence` on line {number}")
    return pairs
