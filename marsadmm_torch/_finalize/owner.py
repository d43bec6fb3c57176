"""Whether a parameter whose iterate is in the state holds our finalised weights, or the user's."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._checkpoint.fingerprint import Fingerprint, differ, fingerprints
from .._ranks.peers import Peers
from .._ranks.shards import local
from .._tensors import States, held, read

_FARTHEST_FINAL = 0.7  # from the iterate, over the iterate's norm. A new model is at 1 or more


class Owners(NamedTuple):
    ours: list[Tensor]  # they hold finalised weights
    foreign: list[Tensor]  # they hold neither those nor the iterate
    doubtful: list[Tensor]  # they are far from an iterate that was saved with no fingerprint


def held_iterates(states: States) -> dict[Tensor, Tensor]:
    found = {param: held(state, "iterate") for param, state in states.items()}
    return {param: iterate for param, iterate in found.items() if iterate is not None}


def owners_of(params: list[Tensor], states: States, peers: Peers) -> Owners:
    """Each of these parameters has an iterate in its state."""
    known = {p: p for p in params if held(states[p], "fingerprint") is not None}
    ours = with_their_fingerprints(fingerprints(known, peers.team), states, peers)
    rest = set(params).difference(ours)
    others = off_their_iterates([param for param in params if param in rest], states, peers)
    unknown = [param for param in others if param not in known]
    foreign = [param for param in others if param in known]
    if unknown and _are_near([_pair(param, states) for param in unknown], peers):
        return Owners(ours + unknown, foreign, [])
    return Owners(ours, foreign, unknown)


def with_their_fingerprints(
    found: Mapping[Tensor, Fingerprint], states: States, peers: Peers
) -> list[Tensor]:
    """The parameters whose state has the fingerprint that was found for them."""
    known = {p: mark for p in found if (mark := held(states.get(p, {}), "fingerprint")) is not None}
    changed = peers.on_any_shard(list(known), [differ(found[p], known[p]) for p in known])
    return [param for param, flag in zip(known, changed) if not flag]


def off_their_iterates(params: list[Tensor], states: States, peers: Peers) -> list[Tensor]:
    """Those that hold anything but their iterate."""
    flags = read([torch.ne(*_pair(param, states)).any() for param in params])
    return [p for p, flag in zip(params, peers.on_any_shard(params, flags)) if flag]


def _pair(param: Tensor, states: States) -> tuple[Tensor, Tensor]:
    return local(param), local(states[param]["iterate"]).to(param.device, param.dtype)


def _are_near(pairs: list[tuple[Tensor, Tensor]], peers: Peers) -> bool:
    """Whether finalising the iterates could give these weights. It may zero any entry."""
    distances = [vector_norm(torch.where(a == 0, 0, a - b)).float() for a, b in pairs]
    sizes = [vector_norm(b).float() for _, b in pairs]
    squares = [sum(norm**2 for norm in read(norms)) for norms in (distances, sizes)]
    if peers.team and not peers.replicas:
        squares = peers.team.summed(squares)
    return squares[0] <= _FARTHEST_FINAL**2 * squares[1]
