"""Pretrained models of several families, each with data and a task to fine-tune it on."""

import copy
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.pytorch_utils import Conv1D

from .. import data
from ..data import DataError, text
from ..harness.options import Options
from .classic import Batch

ENCODER, DECODER = "sentence-transformers/all-MiniLM-L6-v2", "EleutherAI/pythia-70m"
_LENGTH, _TRAINING, _HELD_OUT = 16, 3200, 800  # tokens of a sentence, and samples
_SIDE, _VISION_LAYERS = 48, 2  # pixels, and the layers that a vision transformer keeps
# These keep all layers, and BatchNorm uses each batch's statistics. With a batch size and a rate.
WHOLE = {
    "facebook/dinov2-small": (8, 2**-15),
    "timm/mobilenetv3_small_100.lamb_in1k": (16, 2**-10),
}
_RANK = 8
_LOADING: Any = {"dtype": torch.float32, "attn_implementation": "eager"}  # fastest on short inputs


def blocks(model: nn.Module) -> nn.Module:
    """The transformer's layers, or all of a model that has no list of them."""
    lists: list[nn.Module] = [
        module for module in model.modules() if isinstance(module, nn.ModuleList)
    ]
    return max(lists or [model], key=lambda own: sum(param.numel() for param in own.parameters()))


def linears(model: nn.Module) -> list[Any]:
    return [module for module in blocks(model).modules() if isinstance(module, nn.Linear | Conv1D)]


class Pretrained:
    """A model with labelled samples. Those past `training` are held out."""

    batch_size = 16
    usual_rate: float = 2**-12  # of AdamW: where its tuning starts

    def __init__(self, name: str, model: Any, inputs: Tensor, labels: Tensor, options: Options):
        self.name, self.device = name + ", bfloat16" * options.bfloat16, options.device
        self.autocast = partial(
            torch.autocast, self.device.type, dtype=torch.bfloat16, enabled=options.bfloat16
        )
        self.model = model.eval().requires_grad_(False).to(self.device)
        self.inputs, self.labels = inputs.to(self.device), labels.to(self.device)
        self.training = len(inputs) * _TRAINING // (_TRAINING + _HELD_OUT)
        self.held_out = slice(self.training, None)

    def embed(self, model: Any, batch: Batch) -> Tensor:
        return model(self.inputs[batch]).last_hidden_state.mean(1)

    def new_head(self) -> nn.Module:
        width = self.embed(self.model, slice(2)).shape[-1]
        return nn.Linear(width, int(self.labels.max()) + 1).to(self.device)

    def distance(self, found: Tensor, dense: Tensor) -> Tensor:
        """The loss of distillation, between two results of `embed`."""
        return 1 - F.cosine_similarity(found.float(), dense.float()).mean()


def _sentences(source: str, options: Options) -> tuple[text.Text, Tensor, Tensor]:
    """They are cut to one length, so that none needs padding."""
    found = text.load(options.text)
    tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    tokens = tokenizer(found.sentences[: 5 * (_TRAINING + _HELD_OUT)])["input_ids"]
    ending = tokenizer("")["input_ids"][-1:]
    rows = [
        (ids[: _LENGTH - len(ending)] + ending, label)
        for ids, label in zip(tokens, found.labels)
        if len(ids) >= _LENGTH
    ][: _TRAINING + _HELD_OUT]
    if len(rows) < 2 * Pretrained.batch_size:
        raise DataError(f"the text needs two batches of sentences of {_LENGTH} tokens or more")
    ids, labels = map(torch.tensor, zip(*rows))
    return found, ids, labels


class Encoder(Pretrained):
    """Classifies sentences."""

    def __init__(self, source: str, options: Options, layers: int | None = None) -> None:
        fewer: Any = {"num_hidden_layers": layers} if layers else {}
        model = transformers.AutoModel.from_pretrained(source, **_LOADING, **fewer)
        model = model.get_encoder() if model.config.is_encoder_decoder else model
        self.text, ids, labels = _sentences(source, options)
        super().__init__(f"{Path(source).name} on {self.text.name}", model, ids, labels, options)


class Decoder(Pretrained):
    """Predicts the next token, among those that the text has."""

    batch_size, usual_rate = 8, 2**-14

    def __init__(self, source: str, options: Options) -> None:
        # Not eager attention: a decoder's scores are too large to be stored in bfloat16.
        model = transformers.AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
        model.config.use_cache = False
        self.text, ids, _ = _sentences(source, options)
        ids = ids[: (_TRAINING + _HELD_OUT) // 2]
        seen, labels = ids[:, 1:].unique(return_inverse=True)
        words = model.get_output_embeddings().weight.detach()[seen]
        self.words = (words - words.mean(0)).to(options.device)  # bfloat16 would lose their gaps
        name = f"{Path(source).name} on {self.text.name}"
        super().__init__(name, model.base_model, ids[:, :-1], labels, options)

    def embed(self, model: Any, batch: Batch) -> Tensor:
        return model(self.inputs[batch]).last_hidden_state.flatten(0, 1)

    def new_head(self) -> nn.Module:
        head = nn.Linear(self.words.shape[1], len(self.words), bias=False, device="meta")
        head.weight = nn.Parameter(self.words, requires_grad=False)
        return head

    def distance(self, found: Tensor, dense: Tensor) -> Tensor:
        ours, theirs = ((own @ self.words.T).float().log_softmax(1) for own in (found, dense))
        return F.kl_div(ours, theirs, reduction="batchmean", log_target=True)


class Vision(Pretrained):
    """Classifies small grey images. Unless it is `WHOLE`, BatchNorm keeps its statistics."""

    def __init__(self, source: str, options: Options) -> None:
        config = transformers.AutoConfig.from_pretrained(source)
        self.in_patches = hasattr(config, "patch_size")
        is_cut = self.in_patches and source not in WHOLE
        fewer: Any = {"num_hidden_layers": _VISION_LAYERS} if is_cut else {}
        model = transformers.AutoModel.from_pretrained(source, **_LOADING, **fewer)
        found = next(data.chosen(["mnist", "digits"], options))
        if found is None or found.labels is None:
            raise DataError(f"{source} needs square images with labels")
        side, samples = round(found.features.shape[1] ** 0.5), slice(_TRAINING + _HELD_OUT)
        images = F.interpolate(found.features[samples].view(-1, 1, side, side), _SIDE, mode="area")
        images, labels = (2 * images - 1).expand(-1, 3, -1, -1), found.labels[samples].long()
        super().__init__(f"{Path(source).name} on {found.name}", model, images, labels, options)
        if source in WHOLE:
            self.batch_size, self.usual_rate = WHOLE[source]
            for module in model.modules():
                module.training = isinstance(module, nn.BatchNorm2d)

    def embed(self, model: Any, batch: Batch) -> Tensor:
        if not self.in_patches:
            return model(self.inputs[batch]).pooler_output.flatten(1)
        return model(self.inputs[batch], interpolate_pos_encoding=True).last_hidden_state.mean(1)


def load(source: str, options: Options, encoder_layers: int | None = None) -> Pretrained:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        config = transformers.AutoConfig.from_pretrained(source)
        if not hasattr(config, "vocab_size"):
            return Vision(source, options)
        causal = (config.architectures or [""])[0].endswith(("CausalLM", "LMHeadModel"))
        return Decoder(source, options) if causal else Encoder(source, options, encoder_layers)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(f"the model {source} could not be loaded: {error}") from error


class _LowRank(nn.Module):
    def __init__(self, frozen: Any) -> None:
        super().__init__()
        outputs, inputs = frozen.weight.shape[:: -1 if isinstance(frozen, Conv1D) else 1]
        self.frozen, self.down = frozen, nn.Linear(inputs, _RANK, bias=False)
        self.up = nn.Parameter(torch.zeros(outputs, _RANK))

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + 2 * F.linear(self.down(x), self.up)


class Task(nn.Module):
    """A copy of the model with its task's head. A transformer's embeddings are frozen."""

    def __init__(self, source: Pretrained, lora: bool = False) -> None:
        super().__init__()
        self.source, self.body, self.head = source, copy.deepcopy(source.model), source.new_head()
        layers = blocks(self.body).requires_grad_(not lora)
        for module in list(layers.modules()) if lora else ():
            for name, child in module.named_children():
                if isinstance(child, nn.Linear | Conv1D):
                    setattr(module, name, _LowRank(child).to(source.device))

    def forward(self, batch: Batch, labels_of: Batch | None = None) -> Tensor:
        logits = self.head(self.source.embed(self.body, batch)).float()
        labels = self.source.labels[batch if labels_of is None else labels_of]
        return F.cross_entropy(logits, labels.flatten())
