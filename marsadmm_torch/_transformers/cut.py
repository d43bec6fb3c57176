"""Builds the smaller model, and compares its outputs."""

import copy
import inspect
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from .._ranks.shards import whole
from .._runtime.precision import exact_maths
from .._runtime.restoring import same_modes, same_randomness
from .widths import Uncuttable, Width, input_dim, skeleton, tensors_of

Choice = dict[Width, dict[str, Tensor]]  # for each reader, the units that stay, in order
_TOKENS = 12
_SPREAD = 10  # between two samples of the effect of rounding


def smaller(model: Any, config: Any, choice: Choice) -> Any:
    """It shares no memory with the model."""
    small, copies = skeleton(model, config), dict[int, Tensor]()
    places: dict[str, list[tuple[int, Tensor]]] = {}
    for width, kept in choice.items():
        for axis in width.axes:
            index = entries(axis.sections, width.units, kept[axis.reader])
            places.setdefault(axis.tensor, []).append((axis.dim, index))
    _follow(small, model, "", places.keys())
    for name, tensor in tensors_of(model).items():
        if id(tensor) not in copies:  # tied weights stay tied
            value = whole(tensor).detach()
            for dim, index in places.get(name, ()):
                value = value.index_select(dim, index.to(value.device))
            value = value if name in places else value.clone()
            is_param = isinstance(tensor, nn.Parameter)
            copies[id(tensor)] = nn.Parameter(value, tensor.requires_grad) if is_param else value
        owner, _, key = name.rpartition(".")
        setattr(small.get_submodule(owner), key, copies[id(tensor)])
    for name, module in small.named_modules():
        given = model.get_submodule(name)
        module.training = given.training
        for key, value in vars(module).items():
            if (isinstance(value, Tensor) and value.is_meta) or key == "generation_config":
                vars(module)[key] = copy.deepcopy(getattr(given, key))
    return small


def _follow(small: nn.Module, model: nn.Module, prefix: str, cut: Collection[str]) -> None:
    """Parts that the user has left out, added or replaced are so in the smaller model too."""
    for name in [*(small._modules | model._modules)]:
        ours, theirs = small._modules.get(name), model._modules.get(name)
        if theirs is None:
            setattr(small, name, None)
        elif any(key.startswith(f"{prefix}{name}.") for key in cut) and ours is not None:
            _follow(ours, theirs, f"{prefix}{name}.", cut)
        elif not (isinstance(theirs, type(ours)) and _outline(ours) == _outline(theirs)):
            shared: dict[int, Any] = {id(own): own for own in tensors_of(theirs).values()}
            setattr(small, name, copy.deepcopy(theirs, shared))  # the caller copies the tensors


def _outline(module: Any) -> tuple[list[str], dict[str, torch.Size]]:
    names = [name for name, _ in module.named_modules(remove_duplicate=False)]
    return names, {name: tensor.shape for name, tensor in tensors_of(module).items()}


def entries(sections: tuple[tuple[int, bool], ...], units: int, kept: Tensor) -> Tensor:
    """The places along an axis that belong to the units that stay."""
    parts = torch.arange(sum(size for size, _ in sections), device="cpu")
    own = parts.split([size for size, _ in sections])
    return torch.cat(
        [p.view(units, -1)[kept].flatten() if cut else p for p, (_, cut) in zip(own, sections)]
    )


def outputs_of(model: Any, inputs: Any) -> list[Tensor]:
    device = next(model.parameters()).device
    with same_modes(model), exact_maths(), same_randomness({device}):
        model.eval()
        if isinstance(inputs, Mapping):
            found = model(**{key: _on(value, device) for key, value in inputs.items()})
        else:
            given = inputs if isinstance(inputs, tuple | list) else (inputs,)
            found = model(*(_on(value, device) for value in given))
    getattr(model, "reshard", lambda: None)()  # FSDP2 keeps what it has gathered
    return list(_floats(found))


def check_agreement(small: Any, inputs: Any, expected: list[Tensor]) -> None:
    try:
        found = outputs_of(small, inputs)
    except Exception as error:
        raise Uncuttable(f"the smaller model fails to run: {error}") from error
    if any(own.isnan().any() for own in expected):
        raise Uncuttable("its outputs have NaN, so nothing can be checked")
    eps = max(
        torch.finfo(own).eps for own in (torch.float32, *(p.dtype for p in small.parameters()))
    )
    gap = _gap(found, expected)
    if not (
        gap <= eps**0.55 or gap <= _SPREAD * _gap(_rounded_otherwise(small, inputs, eps), found)
    ):
        raise Uncuttable(
            f"the smaller model's outputs differ by {gap:.1e} of their norm, so something in it "
            "depends on the units that go"
        )


def _gap(found: list[Tensor], expected: list[Tensor]) -> float:
    gaps = [torch.zeros((), device="cpu")]
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = (own.float().nan_to_num(torch.nan, 0.0, 0.0) for own in (ours, theirs))
        gaps.append(((ours - theirs).norm() / theirs.norm().clamp_min(1)).cpu())
    return float(torch.stack(gaps).max())


def _rounded_otherwise(model: nn.Module, inputs: Any, eps: float) -> list[Tensor]:
    """Some models magnify rounding a thousandfold. This shows by how much."""

    def jitter(_module: nn.Module, _given: object, output: Tensor) -> Tensor:
        return output * (1 + eps * torch.randn_like(output).sign())

    with ExitStack() as hooks:
        for module in model.modules():
            if input_dim(module) is not None:
                hooks.enter_context(module.register_forward_hook(jitter))
        return outputs_of(model, inputs)


def made_up_inputs(model: Any) -> tuple[dict[str, Any], list[Tensor]] | None:
    """The first of the usual kinds that the model takes, and its outputs for them."""
    for inputs in _candidates(model):
        try:
            return inputs, outputs_of(model, inputs)
        except Exception:  # each family refuses in a way of its own
            continue
    return None


def _candidates(model: Any) -> Iterator[dict[str, Any]]:
    config, generator = model.config, torch.Generator().manual_seed(0)
    parts = [config, *(own for own in vars(config).values() if hasattr(own, "model_type"))]

    def setting(name: str, default: Any) -> Any:
        return next((v for own in parts if (v := getattr(own, name, None)) is not None), default)

    def noise(*shape: int) -> Tensor:
        return torch.randn(1, *shape, generator=generator, device="cpu").to(model.dtype)

    words, last = setting("vocab_size", 2), setting("eos_token_id", None)
    tokens = torch.randint(words // 2, words, (1, _TOKENS), generator=generator, device="cpu")
    if isinstance(last, int) and last < words:  # some heads read the sentence at its end
        tokens[0, -1] = last
    side, frames = setting("image_size", 224), 2 * setting("max_source_positions", 64)
    sides = side if isinstance(side, list | tuple) else (side, side)
    makers = {
        "input_ids": lambda: tokens,
        "pixel_values": lambda: noise(setting("num_channels", 3), *sides),
        "input_features": lambda: noise(setting("num_mel_bins", 80), frames),
        "input_values": lambda: noise(4000),
    }
    taken = inspect.signature(model.forward).parameters
    known = {name: make() for name, make in makers.items() if name in taken}
    rest: dict[str, Any] = {"decoder_input_ids": tokens} if "decoder_input_ids" in taken else {}
    choices = [known, *({name: own} for name, own in known.items()), {"input_ids": tokens[None]}]
    for more in ({"output_hidden_states": True}, {}):
        yield from (inputs | rest | more for inputs in choices)


def _on(value: Any, device: torch.device) -> Any:
    return value.to(device) if isinstance(value, Tensor) else value


def _floats(found: Any) -> Iterator[Tensor]:
    if isinstance(found, Tensor) and found.is_floating_point():
        yield whole(found)
    elif isinstance(found, Mapping):  # there is a map of attention for each head
        yield from _floats([value for key, value in found.items() if "attentions" not in key])
    elif isinstance(found, tuple | list):
        for part in found:
            yield from _floats(part)
