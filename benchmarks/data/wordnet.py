"""WordNet as a tree of mammals, and as counts of words."""

import re
from collections import Counter
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from . import text
from .files import MissingDataError, text_of

_PARENTS = ("@", "@i")  # WordNet's pointers to what a noun is a kind, or an instance, of


def mammals(folder: Path = text.WORDNET) -> Tensor:
    """Each pair of a mammal and a kind that it belongs to, at any remove, as two row numbers."""
    if not (path := folder / "data.noun").exists():
        raise MissingDataError(f"{path} was not found: install Debian's wordnet-base")
    lines = [line.split("|")[0].split() for line in text_of(path).splitlines() if "|" in line]
    parents = {
        fields[0]: [fields[i + 1] for i, field in enumerate(fields) if field in _PARENTS]
        for fields in lines
    }
    root = next(fields[0] for fields in lines if fields[4] == "mammal")

    @cache
    def ancestors(node: str) -> frozenset[str]:
        return frozenset(parents[node]).union(*map(ancestors, parents[node]))

    nodes = [node for node in parents if node == root or root in ancestors(node)]
    row = {node: index for index, node in enumerate(nodes)}
    pairs = [(row[a], row[b]) for a in nodes for b in sorted(ancestors(a)) if b in row]
    return torch.tensor(pairs)


def bags_of_words(vocabulary: int, length: int = 12) -> tuple[Tensor, Tensor]:
    """Each definition's first common words, numbered by frequency from 1 and padded with 0.

    Also returns the definitions' classes.
    """
    found = text.load(None)
    sentences = [re.findall("[a-z]+", sentence.lower()) for sentence in found.sentences]
    common = Counter(word for words in sentences for word in words).most_common(vocabulary - 1)
    number = {word: index for index, (word, _) in enumerate(common, 1)}
    known = ([number[word] for word in words if word in number] for words in sentences)
    bags = [(own + [0] * length)[:length] for own in known]
    return torch.tensor(bags), torch.tensor(found.labels)
