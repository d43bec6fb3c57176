"""Takes the neurons and heads that are zero out of a transformer."""

from typing import Any

from torch import Tensor, nn

from .._ranks.shards import whole
from .cut import Choice, check_agreement, made_up_inputs, outputs_of, smaller
from .groups import ASKED, cuttable, unwrapped
from .widths import HEADS, MULTIPLE, NEURONS, Uncuttable, Width, input_dim


def shrink(model: nn.Module, example_inputs: Any = None) -> Any:
    """A new, dense model without the neurons and heads whose output weights are all zero.

    It has an updated config, so stock transformers loads what it saves. The given model stays as
    it was. Under FSDP2, call this on all ranks: each gets the whole smaller model.

    Args:
        model: A finalised model of Hugging Face's transformers.
        example_inputs: A dict of the model's arguments, a tuple or a tensor. The two models'
            outputs for it must agree, or a ValueError is raised. Left out, one is made up.

    Example:
        >>> optimizer = MARSADMM(pruning_groups(transformer, neurons=0.5, ramp=0))
        >>> optimizer.finalize()  # after training
        >>> small = shrink(transformer)
    """
    given = unwrapped(model)
    name = type(given).__name__
    getattr(given, "reshard", lambda: None)()  # FSDP2 may have gathered weights in their place
    config, choice, causes = getattr(given, "config", None), Choice(), []
    for kind in (NEURONS, HEADS):
        try:
            for width in cuttable(given, kind):
                live = {reader: _live(given, reader, width) for reader in width.readers}
                _check_finalised(given, width, live)
                config, kept = _narrowest(given, config, width, live)
                if kept < width.units:
                    choice[width] = {reader: _first(own, kept) for reader, own in live.items()}
                else:
                    fullest = max(live, key=lambda reader: int(live[reader].sum()))
                    causes.append(
                        f"{fullest} uses {int(live[fullest].sum())} of {width.units} {kind}"
                    )
        except Uncuttable as error:
            causes.append(f"its {kind} cannot be cut, as {error}")
    if not choice:
        raise ValueError(
            f"this {name} has too few zeros to shrink: {'; '.join(causes)}. Train it with "
            "pruning_groups(model, neurons=...), and call optimizer.finalize()."
        )
    if example_inputs is not None:
        found = example_inputs, outputs_of(given, example_inputs)
    elif not (found := made_up_inputs(given)):  # type: ignore[assignment]
        raise ValueError(f"no input that {name} takes could be made up: pass example_inputs")
    small = smaller(given, config, choice)
    try:
        check_agreement(small, *found)
    except Uncuttable as error:
        raise ValueError(f"this {name} cannot be shrunk: {error}") from None
    return small


def _check_finalised(model: nn.Module, width: Width, live: dict[str, Tensor]) -> None:
    """In mid-ramp, the iterate has some of the zeros that `pruning_groups` has asked for."""
    for reader, flags in live.items():
        asked = getattr(model.get_submodule(reader), ASKED, None)
        if asked and int(flags.sum()) > asked:
            raise ValueError(
                f"this {type(model).__name__} has not been finalised: {reader} uses "
                f"{int(flags.sum())} {width.kind}, and {asked} were asked for. Call "
                "optimizer.finalize() first, or use the Finalize callback."
            )


def _live(model: nn.Module, name: str, width: Width) -> Tensor:
    """Flags for the units that a reader has a weight for."""
    reader = model.get_submodule(name)
    weight = whole(reader.get_parameter("weight")).detach()
    return weight.any(1 - (input_dim(reader) or 0)).view(width.units, -1).any(1).cpu()


def _narrowest(model: Any, config: Any, width: Width, live: dict[str, Tensor]) -> tuple[Any, int]:
    """The config with the fewest units that all layers fit into, and that number."""
    least = max(1, *(int(own.sum()) for own in live.values()))
    numbers = range(-(-least // width.multiple) * width.multiple, width.units, width.multiple)
    # A ratio may have to be a whole number.
    for kept in numbers if width.kind == HEADS else _with_round_shares(numbers, width.units):
        if found := width.stated(model, config, kept):
            return found, kept
    return config, width.units


def _with_round_shares(numbers: range, units: int) -> list[int]:
    return [kept for kept in numbers if kept == numbers[0] or not kept * MULTIPLE % units]


def _first(live: Tensor, kept: int) -> Tensor:
    """The live units, and as many dead ones as it takes to make up the number."""
    return live.int().sort(descending=True, stable=True).indices[:kept].sort().values
