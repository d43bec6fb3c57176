"""The whole models that the user has been given as finalised, each known by one number."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._checkpoint.fingerprint import Fingerprint
from .._checkpoint.migration import digest_of

Fingerprints = Mapping[Tensor, Fingerprint]


class Offered:
    def __init__(self) -> None:
        self.digests: set[int] = set()
        self.old_digests: set[int] = set()  # from formats 4 and 5

    def add(self, model: Fingerprints) -> None:
        self.digests.add(hash(tuple(model.values())))

    def has(self, model: Fingerprints) -> bool:
        """The fingerprints must be of the weights that the parameters hold."""
        if self.old_digests and digest_of(list(model)) in self.old_digests:
            return True
        return hash(tuple(model.values())) in self.digests

    def saved(self) -> dict[str, list[int]]:
        return {"digests": sorted(self.digests), "offered": sorted(self.old_digests)}

    def load(self, saved: Mapping[str, Any]) -> None:
        self.digests.update(saved.get("digests", ()))
        self.old_digests.update(saved.get("offered", ()))
