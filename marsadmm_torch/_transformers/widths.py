"""Finds a model's neurons and heads with no table of families.

The model is built on the meta device with one width lowered in its config. The dimensions that
change hold that width's units, and a layer whose input changes reads them.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PretrainedConfig
from transformers.pytorch_utils import Conv1D

NEURONS, HEADS = "neurons", "heads"
MULTIPLE = 8  # of the neurons that stay, which matrix products like
_NEURON_FIELDS = (
    *("intermediate_size", "ffn_dim", "encoder_ffn_dim", "decoder_ffn_dim", "ffn_hidden_size"),
    *("hidden_dim", "n_inner", "d_inner", "d_ff", "dff", "mlp_dim", "mlp_ratio"),
)
_PROBE = 24  # a width, for a config that leaves it unsaid


class Uncuttable(ValueError):
    """Its message is the cause alone."""


class Axis(NamedTuple):
    """A dimension of a tensor that holds units."""

    tensor: str
    dim: int
    reader: str  # the layer that reads them
    sections: tuple[tuple[int, bool], ...]  # sizes, and whether each is split among the units


@dataclass(frozen=True)
class Width:
    """A number in a config, which all of its layers share."""

    kind: str
    path: tuple[str, ...]  # to its config, in a model that has several
    field: str
    units: int  # neurons, or heads with their queries
    axes: tuple[Axis, ...] = ()

    @property
    def readers(self) -> list[str]:
        return list(dict.fromkeys(axis.reader for axis in self.axes))

    @property
    def multiple(self) -> int:
        """The number of units that stay is a multiple of this."""
        return MULTIPLE if self.kind == NEURONS else 1

    def stated(self, model: Any, config: Any, kept: int) -> Any:
        """A copy of the config with so many units. None if stock transformers has no such one."""
        wanted = _shapes(skeleton(model, config))
        for axis in self.axes:
            sizes = (size // self.units * kept if cut else size for size, cut in axis.sections)
            wanted[axis.tensor][axis.dim] = sum(sizes)
        for values in self._settings(_part(config, self.path), kept):
            changed = _changed(model, config, self.path, values)
            if changed and changed[1] == wanted:
                return changed[0]
        return None

    def _settings(self, config: Any, kept: int) -> Iterator[dict[str, Any]]:
        if self.kind == HEADS:
            yield _head_settings(config, kept)
            return
        yield {self.field: kept}
        if old := getattr(config, self.field):  # a ratio, or a multiple of the width
            yield {self.field: round(old * kept / self.units)}
            yield from ({self.field: old * (kept + spare) / self.units} for spare in (0.5, -4))


def input_dim(module: nn.Module) -> int | None:
    """Of a linear layer's weight."""
    if isinstance(module, nn.Linear | Conv1D):
        return int(isinstance(module, nn.Linear))
    return None


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """Under each of their names."""
    params = model.named_parameters(remove_duplicate=False)
    return dict(params) | dict(model.named_buffers(remove_duplicate=False))


def skeleton(model: Any, config: Any) -> Any:
    """The model's class with that config, and no memory. FSDP2 has put a class of its own first."""
    kind = next(own for own in type(model).__mro__ if not own.__name__.startswith("FSDP"))
    with torch.device("meta"):
        return kind(copy.deepcopy(config))


def widths_of(model: Any, kind: str) -> list[Width]:
    old, found = _shapes(skeleton(model, model.config)), list[Width]()
    actual = _shapes(model)
    for path, config in _configs(model.config):
        for width, values in _probes(kind, path, config):
            changed = _changed(model, model.config, path, values)
            if changed and changed[1].keys() == old.keys() and changed[1] != old:
                cut = {name: shape for name, shape in old.items() if changed[1][name] != shape}
                if odd := [name for name in cut if cut[name] != actual.get(name)]:
                    raise Uncuttable(f"{odd[0]} is not as the model's config describes it")
                width = _with_axes(model, width, config, cut, changed[1])
                found += [width] * all(width.readers != other.readers for other in found)
    if not found:
        lacks = "the size of a head" if kind == HEADS else "one width for its layers' MLPs"
        raise Uncuttable(f"its config cannot state {lacks}")
    return found


def _shapes(model: nn.Module) -> dict[str, list[int]]:
    return {name: list(tensor.shape) for name, tensor in tensors_of(model).items()}


def _configs(config: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    yield path, config
    for name, value in vars(config).items():
        if isinstance(value, PretrainedConfig):
            yield from _configs(value, (*path, name))


def _part(config: Any, path: tuple[str, ...]) -> Any:
    return _part(getattr(config, path[0]), path[1:]) if path else config


def _changed(
    model: Any, config: Any, path: tuple[str, ...], values: Mapping[str, Any]
) -> tuple[Any, dict[str, list[int]]] | None:
    """The config with those values, and its shapes, if it survives being saved and loaded."""
    config = copy.deepcopy(config)
    try:
        for name, value in values.items():
            setattr(_part(config, path), name, value)
        loaded = type(config).from_dict(config.to_dict())
        shapes = _shapes(skeleton(model, config))
        return (config, shapes) if shapes == _shapes(skeleton(model, loaded)) else None
    except Exception:  # each family refuses in a way of its own
        return None


def _heads(config: Any) -> tuple[int, int, int]:
    """The query heads, the key-value heads, and the size of one."""
    queries = config.num_attention_heads
    size = getattr(config, "head_dim", None) or config.hidden_size // queries
    return queries, getattr(config, "num_key_value_heads", None) or queries, size


def _head_settings(config: Any, kept: int) -> dict[str, int]:
    """A key-value head goes with its queries, unless it is the only one."""
    queries, keys, size = _heads(config)
    values = {"num_attention_heads": kept * queries // keys if keys > 1 else kept}
    if keys > 1 and hasattr(config, "num_key_value_heads"):
        values["num_key_value_heads"] = kept
    return values | ({} if getattr(config, "head_dim", None) == size else {"head_dim": size})


def _probes(kind: str, path: tuple[str, ...], config: Any) -> Iterator[tuple[Width, Any]]:
    if kind == HEADS and isinstance(getattr(config, "num_attention_heads", None), int):
        queries, keys, _ = _heads(config)
        width = Width(kind, path, "num_attention_heads", keys if keys > 1 else queries)
        yield width, _head_settings(config, 1)
    for field in _NEURON_FIELDS if kind == NEURONS else ():
        value = vars(config).get(field, False)
        if value is None or (type(value) in (int, float) and value > 0):
            yield Width(kind, path, field, 0), {field: 2 * value if value else _PROBE}


def _with_axes(
    model: nn.Module, width: Width, config: Any, old: Mapping[str, Any], new: Mapping[str, Any]
) -> Width:
    dims: dict[str, int] = {}
    for name in old:
        changed = [
            dim for dim, sizes in enumerate(zip(old[name], new[name])) if len(set(sizes)) > 1
        ]
        owner = model.get_submodule(name.rpartition(".")[0])
        if changed and isinstance(owner, nn.Embedding):
            raise Uncuttable(f"all layers share {name}, so they cannot lose different {width.kind}")
        if len(changed) > 1 or (changed and "Norm" in type(owner).__name__):
            raise Uncuttable(f"{name} mixes its {width.kind}, so one that goes changes the others")
        if changed:
            dims[name] = changed[0]
    owners = {name: name.rpartition(".")[0] for name in dims}
    readers = [
        owner
        for name, owner in owners.items()
        if name.endswith(".weight") and input_dim(model.get_submodule(owner)) == dims[name]
    ]
    if not readers:
        raise Uncuttable(f"no linear layer reads its {width.kind}")
    units = width.units or old[f"{readers[0]}.weight"][dims[f"{readers[0]}.weight"]]
    nearest = {name: max(readers, key=partial(_shared_depth, name)) for name in dims}
    axes = []
    for name, dim in dims.items():
        size, reader = old[name][dim], nearest[name]
        if width.kind == NEURONS and (size != units if owners[name] == reader else size % units):
            raise Uncuttable(f"its layers have different widths, such as {units} and {size}")
        sections = ((size, True),) if width.kind == HEADS else ((units, True),) * (size // units)
        writers = {owners[other] for other in dims if nearest[other] == reader} - {reader}
        if width.kind == HEADS and writers == {owners[name]}:
            queries, keys, each = _heads(config)
            if size == (queries + 2 * keys) * each:  # one layer gives queries, keys and values
                sections = ((queries * each, True), *[(keys * each, keys > 1)] * 2)
        axes.append(Axis(name, dim, reader, sections))
    return replace(width, units=units, axes=tuple(axes))


def _shared_depth(a: str, b: str) -> int:
    """Of two names in the tree of modules."""
    pairs = list(zip(a.split("."), b.split(".")))
    return next((depth for depth, (x, y) in enumerate(pairs) if x != y), len(pairs))
