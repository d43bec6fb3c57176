"""The other ranks, and the wrappers of torch.distributed that an optimizer works under."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from .._runtime.warn import warn
from .._tensors import Group
from .shards import is_dtensor, local
from .team import Team, align, replica_groups, team_of
from .wrappers import ReplicatedModels, sharded_modules, zero_in_the_making

_HAS_RANKS = dist.is_available()


class Peers:
    def __init__(self, replicated: Any, model: nn.Module | None) -> None:
        is_group = _HAS_RANKS and isinstance(replicated, dist.ProcessGroup)
        if not (replicated is None or isinstance(replicated, bool) or is_group):
            raise TypeError(
                f"replicated must be True, False or a process group, got {replicated!r}"
            )
        self.replicated, self.searched = replicated, False
        self.replicas: Any = None  # the process group whose ranks hold the same parameters
        self.team: Team | None = None
        self.zero: Any = None  # a weak reference to the ZeroRedundancyOptimizer around us
        self.on_zero_load: Callable[[], None] = lambda: None
        if _HAS_RANKS and (zero := zero_in_the_making()) is not None:
            self.zero = weakref.ref(zero)
            zero.register_load_state_dict_post_hook(lambda _: self.on_zero_load())
        self._model, self._ddp = model, ReplicatedModels(model)
        self._fsdp: weakref.WeakSet[Any] = weakref.WeakSet()
        self._unsaid = replicated is None

    def assume_replicated(self) -> None:
        """A trainer knows that it runs DDP."""
        if self.replicated is None:
            self.replicated, self.searched, self._unsaid = True, False, False

    def watch_for_ddp(self, params: Sequence[Tensor]) -> None:
        if self.replicated and not self.zero and _HAS_RANKS and dist.is_initialized():
            self._ddp.watch(params)

    def search(self, groups: list[Group]) -> None:
        """Works out who takes the steps together."""
        if not (_HAS_RANKS and dist.is_initialized()):
            return
        params = [param for group in groups for param in group["params"]]
        if any(map(is_dtensor, params)):
            self._fsdp.update(sharded_modules(self._model))
        group = dist.group.WORLD if self.replicated is True else self.replicated
        # Under ZeRO each rank steps other parameters.
        self.replicas = group if group and group.size() > 1 and not self.zero else None
        self.team = team_of(params, self.replicas)
        self.searched = bool(params) or bool(self.zero)
        self._unsaid &= dist.get_world_size() > 1 and not (self.zero or self.team)

    def check_before_step(self) -> None:
        if self._unsaid:
            self._unsaid = False
            warn(
                "several ranks are running. If they all hold these parameters, as under "
                "DistributedDataParallel, pass replicated=True, or ranks that round differently "
                "will drift apart. If each has its own, pass replicated=False."
            )
        self._ddp.stop_watching()
        for model in self._ddp.found if self.replicas else ():
            if model._join_config.enable and not model._join_config.throw_on_early_termination:
                raise RuntimeError(
                    "under Join a rank that has run out of batches takes no steps, so the ranks' "
                    "optimizers cannot be kept together. Give all ranks as many batches, as "
                    "DistributedSampler does, or pass throw_on_early_termination=True."
                )

    def align(self, tensors: Sequence[tuple[Tensor, Any]]) -> None:
        """Each tensor, which belongs to that parameter, takes the first replica's values."""
        align([(local(own).detach(), replica_groups(p, self.replicas)) for p, own in tensors])

    def on_any_rank(self, flag: bool) -> bool:
        """Of those under one ZeroRedundancyOptimizer."""
        return any(self.of_each_rank(flag))

    def of_each_rank(self, value: Any) -> list[Any]:
        """Under a ZeroRedundancyOptimizer, where each has other parameters. Otherwise just ours."""
        if not self.zero or (wrapper := self.zero()) is None:
            return [value]
        everyone: list[Any] = [None] * wrapper.world_size
        dist.all_gather_object(everyone, value, wrapper.process_group)
        return everyone

    def mean(self, number: float) -> float:
        """Over all ranks that train together."""
        if self.team:
            return self.team.summed([number])[0] / self.team.size
        numbers = self.of_each_rank(number)
        return sum(numbers) / len(numbers)

    def on_any_shard(self, params: Sequence[Tensor], flags: list[bool]) -> list[bool]:
        if not (self.team and any(map(is_dtensor, params))):
            return flags
        return [bool(total) for total in self.team.summed(list(map(float, flags)))]

    def reshard(self) -> None:
        """After a forward pass with no backward, FSDP2 keeps the weights that it has gathered."""
        for module in self._fsdp:
            module.reshard()

    def publish(self) -> None:
        """After weights have been written outside a step."""
        self.reshard()
        if self.zero and (wrapper := self.zero()) is not None:
            wrapper._sync_params()

    def holds_gradients(self) -> bool:
        """Whether FSDP2 has gradients of earlier batches that are not yet in `.grad`."""
        for module in self._fsdp:
            state = module._get_fsdp_state()
            groups = getattr(state, "_fsdp_param_groups", None)
            for group in filter(None, [state._fsdp_param_group] if groups is None else groups):
                for param in group.fsdp_params:
                    gathered = getattr(param, "_unsharded_param", None)
                    pending = (getattr(gathered, "grad", None), param.unsharded_accumulated_grad)
                    if any(gradient is not None for gradient in pending):
                        return True
        return False
