"""The parameter groups that prune a transformer."""

from contextlib import ExitStack
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from .._penalties import GroupSparsity, Sparsity
from .._ranks.shards import is_dtensor
from .._tensors import Group
from .cut import Choice, check_agreement, made_up_inputs, smaller
from .widths import HEADS, NEURONS, Uncuttable, Width, input_dim, widths_of

ASKED = "_units_to_keep"  # an attribute of a layer, which a copy of the model has too
_MOST_SUGGESTIONS = 8


def pruning_groups(
    model: nn.Module,
    *,
    neurons: float = 0.0,
    heads: float = 0.0,
    weights: float = 0.0,
    ramp: int = 1000,
) -> list[Group]:
    """Parameter groups for `MARSADMM` or `MARSADMM.adamw`, with each trainable parameter once.

    Args:
        model: A model of Hugging Face's transformers. What cannot be cut raises a ValueError.
        neurons: The share of each MLP's neurons to remove. A multiple of 8 stays.
        heads: The share of each layer's attention heads to remove. With grouped queries, a
            key-value head goes with its queries.
        weights: The share of scattered zeros, counted over all matrices of the layers.
        ramp: The zeros come in over this many steps. About half of the run is best.

    Example:
        >>> optimizer = MARSADMM(pruning_groups(transformer, neurons=0.5, ramp=500))
    """
    for name, share in ((NEURONS, neurons), (HEADS, heads), ("weights", weights)):
        if isinstance(share, bool) or not (isinstance(share, Real) and 0 <= share < 1):
            raise ValueError(f"{name} is the share to remove, from 0 to below 1, got {share!r}")
    model = unwrapped(model)
    scattered = [Sparsity(weights, ramp=ramp, shared=True)][: bool(weights)]
    try:
        widths = _tried(model, {NEURONS: neurons, HEADS: heads})
    except Uncuttable as error:
        raise ValueError(f"{error}. {_what_works(model)}") from None

    rest = dict.fromkeys(param for param in model.parameters() if param.requires_grad)
    groups: list[Group] = []

    def add(name: str, params: list[Any], penalties: list[Any]) -> None:
        if own := [param for param in dict.fromkeys(params) if rest.pop(param, False) is None]:
            group = {"params": own, "name": name}
            if penalties:
                group["penalty"] = penalties if len(penalties) > 1 else penalties[0]
            groups.append(group)

    for module in model.modules():
        vars(module).pop(ASKED, None)
    for width, kept in widths.items():
        alike: dict[tuple[int, int], list[Any]] = {}
        for reader in map(model.get_submodule, width.readers):
            dim, weight = input_dim(reader) or 0, reader.get_parameter("weight")
            setattr(reader, ASKED, kept)
            alike.setdefault((1 - dim, weight.shape[dim] // width.units), []).append(weight)
        for (along, block), params in alike.items():
            count = GroupSparsity(keep=kept, dim=along, block=block, ramp=ramp)
            add(".".join((*width.path, width.field)), params, [count, *scattered])
    if weights:
        matrices = [param for param in _matrices(model) if param.requires_grad]
        if not matrices:
            raise ValueError("the model has no list of layers with trainable matrices in them")
        add("weights", matrices, scattered)
    add("rest", list(rest), [])
    return groups


def unwrapped(model: Any) -> Any:
    """Without DistributedDataParallel and torch.compile. Raises for adapters and quantization."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"expected a model, but got {type(model).__name__}")
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    if hasattr(model, "_orig_mod"):
        return unwrapped(model._orig_mod)
    if any(type(module).__module__.startswith("peft.") for module in model.modules()):
        raise ValueError(
            "a PEFT adapter adds to the weights, and would fill in their zeros. Prune the merged "
            "model: model.merge_and_unload().requires_grad_()"
        )
    config = getattr(model, "config", None)
    if getattr(config, "quantization_config", None) or any(map(_is_quantized, model.modules())):
        raise ValueError(
            "quantized weights cannot be trained or cut. Prune the model in floating point, and "
            "quantize the smaller one."
        )
    return model


def _is_quantized(module: nn.Module) -> bool:
    libraries = ("torch.ao.", "torchao.", "bitsandbytes.")
    params = list(module.parameters(recurse=False))
    if any(type(own).__module__.startswith(libraries) for own in (module, *params)):
        return True
    return any(not param.is_floating_point() or param.element_size() == 1 for param in params)


def cuttable(model: Any, kind: str) -> list[Width]:
    if not isinstance(model, PreTrainedModel):
        raise Uncuttable("it is no model of transformers, and has no config to state a new width")
    if kind == NEURONS and any("expert" in name for name, _ in model.named_parameters()):
        raise Uncuttable("it is a mixture of experts, where each expert has neurons of its own")
    return widths_of(model, kind)


def _tried(model: Any, shares: dict[str, float]) -> dict[Width, int]:
    """How many units each width keeps, once such a cut has been shown to be exact."""
    found: dict[Width, int] = {}
    config = getattr(model, "config", None)
    for kind in filter(shares.get, shares):
        try:
            widths = [width for width in cuttable(model, kind) if _trains(model, width)]
            if not widths:
                raise Uncuttable("the layers that read them are frozen; set requires_grad=True")
            for width in widths:
                found[width] = _kept(width, shares[kind])
                config = _stated(model, config, width, found[width])
            _rehearse(model, config, found)
        except Uncuttable as error:
            raise Uncuttable(
                f"the {kind} of {type(model).__name__} cannot be cut: {error}"
            ) from None
    return found


def _trains(model: nn.Module, width: Width) -> bool:
    frozen = [r for r in width.readers if not model.get_parameter(f"{r}.weight").requires_grad]
    if 0 < len(frozen) < len(width.readers):
        raise Uncuttable(f"all layers must lose as many, and {frozen[0]} is frozen")
    return not frozen


def _kept(width: Width, share: float) -> int:
    return max(round((1 - share) * width.units / width.multiple), 1) * width.multiple


def _stated(model: Any, config: Any, width: Width, kept: int) -> Any:
    if kept < width.units and (found := width.stated(model, config, kept)):
        return found
    parts = width.units if width.kind == HEADS else _MOST_SUGGESTIONS
    numbers = {_kept(width, part / parts) for part in range(1, parts)} - {width.units}
    possible = [n for n in sorted(numbers, reverse=True) if width.stated(model, config, n)]
    shares = ", ".join(f"{1 - n / width.units:.3g}" for n in possible)
    cause = (
        f"its config cannot state {kept} of" if kept < width.units else "that share removes none of"
    )
    units = f"its {width.units} {width.kind}" + " or groups of heads" * (width.kind == HEADS)
    raise Uncuttable(f"{cause} {units}" + f"; shares that work are {shares}" * bool(possible))


def _rehearse(model: Any, config: Any, widths: dict[Width, int]) -> None:
    """Cuts units at random, beside the model with those units silenced."""
    if any(param.is_meta or is_dtensor(param) for param in model.parameters()):
        return  # no rank may have room for the smaller model yet
    generator, choice = torch.Generator().manual_seed(0), Choice()
    with ExitStack() as hooks:
        for width, kept in widths.items():
            for name in width.readers:
                stay = torch.randperm(width.units, generator=generator, device="cpu")[:kept]
                choice.setdefault(width, {})[name] = stay.sort().values
                silence = partial(_silenced, width.units, stay)
                hooks.enter_context(model.get_submodule(name).register_forward_pre_hook(silence))
        found = made_up_inputs(model)
    if found:
        check_agreement(smaller(model, config, choice), *found)


def _silenced(units: int, stay: Tensor, _: nn.Module, given: tuple[Tensor]) -> Tensor:
    mask = given[0].new_zeros(units, 1).index_fill(0, stay.to(given[0].device), 1)
    return (given[0].unflatten(-1, (units, -1)) * mask).flatten(-2)


def _what_works(model: Any) -> str:
    def works(kind: str) -> bool:
        try:
            return bool(_tried(model, {kind: 0.5}))
        except Uncuttable:
            return False

    options = [f"{kind}=0.5" for kind in filter(works, (NEURONS, HEADS))] + ["weights=0.5"]
    return f"For this model, {' and '.join(options)} work{'s' * (len(options) == 1)}."


def _matrices(model: nn.Module) -> list[Tensor]:
    """Of the layers. An expert's may be stacked, and the router that picks one is left whole."""
    found = []
    for stack in (own for own in model.modules() if isinstance(own, nn.ModuleList)):
        for name, module in stack.named_modules():
            if input_dim(module) is not None and not (name.endswith(".gate") or "router" in name):
                found.append(module.get_parameter("weight"))
            elif name.endswith("experts"):
                found += [param for param in module.parameters(recurse=False) if param.ndim == 3]
    return found
