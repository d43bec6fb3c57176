"""Several tensors as one real vector."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import doubled, factorable


def widened(u: Tensor) -> Tensor:
    """In double precision, on a device that has it, for a factorisation."""
    return doubled(factorable(u))


class Flat:
    """The layout of tensors like the given ones in a vector. A complex entry takes two places."""

    def __init__(self, likes: Sequence[Tensor], dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device = dtype, device
        self.lengths = [own.numel() * (1 + own.is_complex()) for own in likes]
        self.size = sum(self.lengths)
        self._forms = [(tuple(own.shape), own.is_complex()) for own in likes]
        self._is_one = len(likes) == 1 and likes[0].dtype is dtype

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """Not always a copy."""
        if self._is_one:
            return parts[0].ravel().resolve_neg()
        flat = [
            (torch.view_as_real(own.resolve_conj()) if own.is_complex() else own).reshape(-1)
            for own in parts
        ]
        return torch.cat(flat).to(self.dtype) if flat else self.full(0.0)

    def parts(self, u: Tensor) -> list[Tensor]:
        if self._is_one:
            return [u.view(self._forms[0][0])]
        return [
            torch.view_as_complex(own.clone().view(*shape, 2)) if is_complex else own.view(shape)
            for own, (shape, is_complex) in zip(self.cut(u), self._forms)
        ]

    def cut(self, u: Tensor) -> Sequence[Tensor]:
        """Each tensor's places, as a vector."""
        return u.split_with_sizes(self.lengths)

    def full(self, number: float) -> Tensor:
        return torch.full((self.size,), number, dtype=self.dtype, device=self.device)

    def spread(self, numbers: Sequence[float]) -> Tensor:
        """One number for each tensor, repeated over its places."""
        if len(set(numbers)) == 1:  # it takes no memory
            return torch.full((), numbers[0], dtype=self.dtype, device=self.device).expand(
                self.size
            )
        lengths = torch.tensor(self.lengths, dtype=torch.long, device="cpu")
        found = torch.tensor(numbers, dtype=self.dtype, device="cpu").repeat_interleave(lengths)
        return found.to(self.device)

    def flags(self, flags: Sequence[bool]) -> Tensor:
        return self.spread(flags).bool()
