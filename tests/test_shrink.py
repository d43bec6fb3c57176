"""pruning_groups and shrink, on tiny random models."""

import copy
import math
from unittest import mock

import lightning
import peft
import pytest
import torch
import transformers as tf
from helpers import assert_identical, assert_near
from ranks import on_ranks
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from marsadmm_torch import MARSADMM
from marsadmm_torch.huggingface import Finalize, pruning_groups, shrink
from marsadmm_torch.lightning import Finalize as FinalizeInLightning

SIZES = {"vocab_size": 50, "hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 6}
SIZES |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
GATED = SIZES | {"intermediate_size": 64, "num_key_value_heads": 3}
IMAGES = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
IMAGES |= {"image_size": 8, "patch_size": 4}
TWO_STACKS = {"vocab_size": 50, "d_model": 16, "encoder_layers": 1, "decoder_layers": 1}
TWO_STACKS |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2}
TWO_STACKS |= {"encoder_ffn_dim": 64, "decoder_ffn_dim": 32, "decoder_start_token_id": 1}
TWO_STACKS |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
T5 = {"vocab_size": 50, "d_model": 16, "d_kv": 4, "d_ff": 64, "num_layers": 2, "num_heads": 4}
MODELS = {
    "llama": ("LlamaForCausalLM", GATED | {"tie_word_embeddings": True}),
    "qwen2": ("Qwen2ForSequenceClassification", GATED),
    "qwen3": ("Qwen3ForCausalLM", GATED | {"head_dim": 8}),
    "gemma, one key": ("GemmaForCausalLM", GATED | {"head_dim": 4, "num_key_value_heads": 1}),
    "phi3": ("Phi3ForCausalLM", GATED),
    "olmo2": ("Olmo2ForCausalLM", GATED),
    "mixtral": ("MixtralForCausalLM", GATED | {"num_local_experts": 2}),
    "bert": ("BertForMultipleChoice", SIZES | {"intermediate_size": 64}),
    "distilbert": ("DistilBertForMaskedLM", SIZES | {"hidden_dim": 64}),
    "gpt2": ("GPT2LMHeadModel", SIZES),
    "neox": ("GPTNeoXForCausalLM", SIZES | {"intermediate_size": 64, "num_attention_heads": 3}),
    "opt": ("OPTForCausalLM", SIZES | {"ffn_dim": 64, "word_embed_proj_dim": 24}),
    "t5": ("T5ForConditionalGeneration", T5 | {"feed_forward_proj": "gated-gelu"}),
    "bart": ("BartForSequenceClassification", TWO_STACKS),
    "whisper": (
        "WhisperForConditionalGeneration",
        TWO_STACKS | {"num_mel_bins": 4, "max_source_positions": 6},
    ),
    "vit": ("ViTForImageClassification", IMAGES | {"intermediate_size": 64}),
    "dinov2": ("Dinov2Model", IMAGES),
    "dinov2, fused": ("Dinov2Model", IMAGES | {"use_swiglu_ffn": True, "hidden_size": 24}),
}
TOKENS = torch.randint(3, 50, (2, 7), generator=torch.Generator().manual_seed(0)).index_fill(
    1, torch.tensor(6), 2
)


def build(family):
    name, settings = MODELS[family]
    torch.manual_seed(0)
    model = getattr(tf, name)(getattr(tf, name).config_class(**settings)).eval()
    for param in model.parameters():  # so that every part shows in the outputs
        param.data += 0.1 * torch.randn_like(param)
    return model


def output(model):
    noise = torch.arange(384.0).sin().to(model.dtype)
    inputs = {"input_ids": TOKENS[None] if "Choice" in type(model).__name__ else TOKENS}
    if model.main_input_name == "pixel_values":
        inputs = {"pixel_values": noise.view(2, 3, 8, 8)}
    if model.main_input_name == "input_features":
        inputs = {"input_features": noise[:96].view(2, 4, 12)}
    if "ConditionalGeneration" in type(model).__name__:
        inputs["decoder_input_ids"] = TOKENS
    return model(**inputs)[0]


def pruned(model, make=MARSADMM, steps=22, finalize=True, **shares):
    groups = pruning_groups(model, ramp=20, **shares)
    listed = [id(param) for group in groups for param in group["params"]]
    assert sorted(listed) == sorted(id(p) for p in model.parameters() if p.requires_grad)
    optimizer = make(groups)
    for _ in range(steps):
        optimizer.zero_grad()
        output(model).sin().mean().backward()
        optimizer.step()
    if finalize:
        optimizer.finalize()
    return optimizer


def size(model):
    return sum(param.numel() for param in model.parameters())


def assert_shrinks(model, folder):
    before = copy.deepcopy((model.state_dict(), model.config.to_dict()))
    small = shrink(model)
    small.save_pretrained(folder)
    loaded = type(model).from_pretrained(folder)
    for own in (small, loaded):
        assert_near(output(own), output(model), 1e-4)
    assert size(loaded) == size(small) < size(model)
    assert_identical(before, (model.state_dict(), model.config.to_dict()))
    assert not {p.data_ptr() for p in small.parameters()} & {
        p.data_ptr() for p in model.parameters()
    }
    return loaded.config


@pytest.mark.parametrize("family", [name for name in MODELS if name != "mixtral"])
def test_neurons(family, tmp_path):
    model = build(family)
    pruned(model, neurons=0.5)
    config = assert_shrinks(model, tmp_path)
    fields = {"intermediate_size": 32, "hidden_dim": 32, "n_inner": 48, "ffn_dim": 32, "d_ff": 32}
    fields |= {"encoder_ffn_dim": 32, "decoder_ffn_dim": 16, "mlp_ratio": 2}
    assert all(getattr(config, name, value) == value for name, value in fields.items())


@pytest.mark.parametrize("family", ["llama", "qwen2", "qwen3", "gemma, one key", "phi3", "mixtral"])
def test_heads(family, tmp_path):
    model = build(family)
    pruned(model, MARSADMM.adamw, heads=1 / 3, neurons=0.3 * (family != "mixtral"))
    config = assert_shrinks(model, tmp_path)
    assert (config.num_attention_heads, config.num_key_value_heads) in [(4, 2), (4, 1)]
    assert config.intermediate_size == (64 if family == "mixtral" else 48)


@pytest.mark.parametrize(
    ("family", "shares", "message"),
    [
        ("bert", {"heads": 0.5}, "size of a head.*neurons=0.5"),
        ("gpt2", {"heads": 0.5}, "size of a head"),
        ("olmo2", {"heads": 1 / 3}, "norm.* mixes its heads"),
        ("t5", {"heads": 0.5}, "share .*relative_attention_bias"),
        ("mixtral", {"neurons": 0.5}, "mixture of experts.*heads=0.5"),
        ("llama", {"heads": 0.05}, "removes none.*0.333, 0.667"),
        ("llama", {"neurons": 1.0}, "share to remove"),
    ],
)
def test_what_cannot_be_cut_is_refused_before_training(family, shares, message):
    with pytest.raises(ValueError, match=message):
        pruning_groups(build(family), **shares)


def test_adapters_quantized_and_frozen_models_are_refused():
    adapted = peft.get_peft_model(build("llama"), peft.LoraConfig(target_modules=["q_proj"]))
    with pytest.raises(ValueError, match="merge_and_unload"):
        pruning_groups(adapted, neurons=0.5)
    with pytest.raises(ValueError, match="frozen"):
        pruning_groups(merged := adapted.merge_and_unload(), neurons=0.5)
    layer = merged.requires_grad_().model.layers[0].mlp.up_proj
    layer.weight = torch.nn.Parameter(layer.weight.to(torch.int8), requires_grad=False)
    with pytest.raises(ValueError, match="quantized"):
        pruning_groups(merged, weights=0.5)


def test_a_model_that_depends_on_its_width_is_caught(monkeypatch):
    model = build("llama")
    pruned(model, neurons=0.5)
    kind = type(model.model.layers[0].mlp)
    forward = kind.forward
    monkeypatch.setattr(
        kind, "forward", lambda own, x: forward(own, x) * 64 / own.intermediate_size
    )
    for refused in (lambda: shrink(model, TOKENS), lambda: pruning_groups(model, neurons=0.5)):
        with pytest.raises(ValueError, match="outputs differ"):
            refused()


def test_a_model_that_magnifies_rounding_is_not_refused():
    model = build("llama")
    pruned(model, neurons=0.5)

    def forward(layer, x):
        x = (3e4 * x).sin() if layer.out_features == 50 else x
        rounding = 1 + 2e-7 * (layer.in_features == 32)  # a shorter sum rounds otherwise
        return rounding * (x @ layer.weight.T)

    with mock.patch.object(torch.nn.Linear, "forward", forward):
        small = shrink(model)
        assert (output(small) - output(model)).norm() > 2e-4 * output(model).norm()


def test_it_needs_a_finalised_model_with_zeros():
    model = build("llama")
    with pytest.raises(ValueError, match=r"too few zeros.*down_proj uses 64 of 64"):
        shrink(model)
    optimizer = pruned(model, steps=12, neurons=0.5, finalize=False)
    for iterate in (model, copy.deepcopy(model)):
        with pytest.raises(ValueError, match="not been finalised"):
            shrink(iterate)
    with optimizer.finalized():
        assert shrink(model, {"input_ids": TOKENS}).config.intermediate_size == 32


def test_dtype_ties_modes_and_generation_settings_stay():
    model = build("llama").bfloat16()
    model.generation_config.max_new_tokens = 3
    pruned(model, neurons=0.5)
    state, small = torch.get_rng_state(), shrink(model.train())
    assert small.training and model.training and torch.equal(state, torch.get_rng_state())
    assert {param.dtype for param in small.parameters()} == {torch.bfloat16}
    assert small.lm_head.weight is small.model.embed_tokens.weight
    assert small.generate(TOKENS[:1, :2], min_new_tokens=3).shape == (1, 5)


@pytest.mark.parametrize("family", ["gpt2", "mixtral"])
def test_scattered_zeros_leave_embeddings_and_norms(family):
    model = build(family)
    pruned(model, weights=0.8)
    inside = {n: p for n, p in model.named_parameters() if (".h." in n or ".layers." in n)}
    matrices = [p for n, p in inside.items() if p.ndim > 1 and not n.endswith(".gate.weight")]
    zeros = sum(int((param == 0).sum()) for param in model.parameters())
    assert zeros == sum(int((p == 0).sum()) for p in matrices)
    assert zeros == round(0.8 * sum(map(torch.numel, matrices)))


def test_scattered_zeros_beside_neurons(tmp_path):
    model = build("llama")
    pruned(model, neurons=0.25, weights=0.6)
    assert assert_shrinks(model, tmp_path).intermediate_size <= 48
    matrices = [param for param in model.model.layers.parameters() if param.ndim == 2]
    zeros = sum(int((p == 0).sum()) for p in matrices) / sum(map(torch.numel, matrices))
    assert math.isclose(zeros, 0.6, abs_tol=0.02)


def test_with_the_trainer(tmp_path):
    model = build("llama")
    arguments = tf.TrainingArguments(
        tmp_path, max_steps=24, use_cpu=True, disable_tqdm=True, report_to="none"
    )
    tf.Trainer(
        model,
        arguments,
        train_dataset=[{"input_ids": row, "labels": row} for row in TOKENS],
        optimizers=(MARSADMM(pruning_groups(model, neurons=0.5, heads=1 / 3, ramp=20)), None),
        callbacks=[Finalize()],
    ).train()
    assert assert_shrinks(model.eval(), tmp_path / "small").num_attention_heads == 4


class Pruning(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = build("llama").train()

    def training_step(self, tokens):
        return self.model(tokens, labels=tokens).loss

    def validation_step(self, tokens):
        self.log("loss", self.training_step(tokens))

    def configure_optimizers(self):
        return MARSADMM(pruning_groups(self.model, neurons=0.5, heads=1 / 3, ramp=20))


def test_with_lightning_through_a_restart(tmp_path):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    batches, ends = torch.utils.data.DataLoader(TOKENS.repeat(4, 1)), []
    for epochs, path in ((3, None), (1, None), (3, tmp_path / "last.ckpt")):
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=epochs, callbacks=[FinalizeInLightning()], **quiet
        )
        trainer.fit(module := Pruning(), batches, batches, ckpt_path=path)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        ends.append(module.model.eval())
    assert_identical(ends[0].state_dict(), ends[2].state_dict())
    config = assert_shrinks(ends[2], tmp_path / "small")
    assert (config.intermediate_size, config.num_attention_heads) == (32, 4)


def shrunk_weights(sharded):
    model = build("llama")
    for module in (*model.model.layers, model) if sharded else ():
        fully_shard(module, mesh=init_device_mesh("cpu", (2,)))
    pruned(model, neurons=0.5, heads=1 / 3)
    return shrink(model).state_dict()


def test_under_fsdp2(double_on_cpu):
    torch.testing.assert_close(
        on_ranks(shrunk_weights, True)[1], shrunk_weights(False), atol=1e-4, rtol=0
    )


@pytest.mark.filterwarnings("ignore:to get its zeros")
def test_on_each_device(device):
    model, tokens = build("llama"), TOKENS.to(device)
    optimizer = MARSADMM(pruning_groups(model, neurons=0.5, ramp=0))
    model(tokens)[0].sin().mean().backward()
    optimizer.step(), optimizer.finalize()
    small = shrink(model)
    assert size(small) < size(model) and small.device.type == device
    assert_near(small(tokens)[0], model(tokens)[0], 1e-4)
