"""The examples at a small size, and every snippet of the manual."""

import contextlib
import doctest
import inspect
import io
import re
import runpy
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import transformers
from ranks import on_ranks

import marsadmm_torch
from marsadmm_torch import decomposition, huggingface, lightning

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def figures(output):
    found = re.findall(r"^([a-z -]+?) +(-?\d[\d.e+-]*)", output, re.MULTILINE)
    return {name: float(value) for name, value in found}


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        capsys.readouterr()  # what the test has printed so far
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr()
        assert "it/s" not in printed.err
        return printed.out

    return run


def test_sparse_pca_falls_back_on_digits(example, tmp_path):
    output = example("sparse_pca", "--steps", "300")
    assert re.search("kernel +compiled", output)
    assert "No MNIST" in output and "--download" in output
    assert figures(output)["sparsity"] > 50 and figures(output)["orthogonality error"] < 1e-5
    assert [path.name for path in tmp_path.iterdir()] == ["components.png"]


def test_smooth_components(example, tmp_path):
    found = figures(example("smooth_components", "--steps", "400"))
    assert found["flat neighbours"] > 50 and found["sparsity"] > 20
    assert (tmp_path / "smooth_components.png").exists()


def test_disjoint_components(example):
    found = figures(example("disjoint_components", "--steps", "400"))
    assert found["explained variance"] > 50 and found["unrelated pairs"] > 30


def test_gallery(example, tmp_path):
    assert figures(example("gallery"))["converged"] == 3 and (tmp_path / "gallery.png").exists()


def test_named_components(example):
    lines = example("named_components").splitlines()
    assert len(lines) == 3 and "flavanoids" in lines[0] and lines[0].count(".") == 4


def test_hyperplane(example, tmp_path):
    found = figures(example("hyperplane", "--dimension", "10", "--points", "400", "--steps", "800"))
    assert found["angle"] < 1e-3 < found["least squares angle"]
    assert (tmp_path / "hyperplane.png").exists()


@pytest.mark.parametrize("name", ["sphere_classifier", "sparse_network"])
def test_classifiers(example, name):
    found = figures(example(name, "--steps", "1200" if "network" in name else "400"))
    assert found["held-out accuracy"] > 85 and found["sparsity"] > 20


def as_a_rank(name, folder):
    """The ranks have met already, as torchrun would have them do."""
    sys.argv, printed = [name, "--steps", "200", "--data", str(folder)], io.StringIO()
    sys.path.insert(0, str(ROOT / "examples"))
    meeting = dict.fromkeys(("init_process_group", "destroy_process_group"), mock.DEFAULT)
    with (
        mock.patch.multiple(torch.distributed, **meeting),
        mock.patch("os._exit"),
        contextlib.redirect_stdout(printed),
    ):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return printed.getvalue()


def test_distributed(tmp_path):
    output, _ = on_ranks(as_a_rank, "distributed.py", tmp_path, dtype=torch.float32)
    assert figures(output)["sparsity"] > 50


def test_sharded_through_torchrun(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, ROOT / "examples" / "sharded.py", "--steps", "200"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and "jit.script" not in done.stderr, done.stderr
    row = re.search(r"0.weight +Stiefel +tensor +\S+ +(\S+)% +(\S+)", done.stdout)
    assert float(row[1]) > 50 and float(row[2]) < 1e-5


def test_rotation(example):
    found = figures(example("rotation", "--width", "32", "--steps", "200"))
    assert found["learnt rotation"] < 0.9 * min(found["random rotation"], found["no rotation"])


def test_cut_channels(example):
    found = figures(example("cut_channels", "--steps", "200"))
    assert found["change of outputs"] < 1e-4 and found["held-out accuracy"] > 80
    assert found["parameters"] < 12_000


def test_smaller_model(example, tmp_path):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefgh"]
    vocabulary = {word: index for index, word in enumerate(words)}
    transformers.BertTokenizer(vocab=vocabulary).save_pretrained(tmp_path / "tiny")
    config = transformers.GPT2Config(vocab_size=len(words), n_embd=16, n_layer=1, n_head=2)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path / "tiny")
    (tmp_path / "text").write_text("a b c d e f g h " * 40)
    found = figures(example("smaller_model", "tiny", "text", "--steps", "60", "--length", "8"))
    assert found["held-out loss"] < 2.4
    dense = transformers.GPT2LMHeadModel(config).num_parameters()
    assert found["parameters"] == dense - 32 * (2 * 16 + 1)  # each neuron's weights and bias
    assert transformers.AutoConfig.from_pretrained(tmp_path / "small").n_inner == 32


def test_importing_gives_no_warning_hides_none_and_needs_no_framework():
    program = """
import sys, warnings, marsadmm_torch
assert not {"lightning", "transformers", "sklearn"} & set(sys.modules)
assert not any("jit.script" in getattr(own[1], "pattern", "") for own in warnings.filters)
"""
    subprocess.run([sys.executable, "-W", "error::FutureWarning", "-c", program], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, tmp_path, monkeypatch, request):
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "snippet"}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(snippet, page.name, "exec"), namespace)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    reference = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "penalties.md")
    )
    assert [name for name in marsadmm_torch.__all__ if f"`{name}" not in reference] == []


def public_objects():
    for module in (marsadmm_torch, decomposition, huggingface, lightning):
        for name in module.__all__:
            yield pytest.param(module, getattr(module, name), id=name)
    for name in vars(marsadmm_torch.MARSADMM):
        if not name.startswith("_"):
            yield pytest.param(marsadmm_torch, getattr(marsadmm_torch.MARSADMM, name), id=name)


@pytest.mark.parametrize(("module", "public"), public_objects())
@pytest.mark.filterwarnings("ignore")
def test_each_docstring_has_an_example_that_runs(module, public):
    model = marsadmm_torch.orthogonal(torch.nn.Linear(8, 4))
    optimizer = marsadmm_torch.MARSADMM(model.parameters(), penalty=marsadmm_torch.L1(0.1))
    config = transformers.GPT2Config(vocab_size=9, n_embd=8, n_layer=1, n_head=2)
    names = vars(marsadmm_torch) | vars(module) | {"torch": torch, "batch": torch.randn(5, 8)}
    names |= {"model": model, "optimizer": optimizer, "extra": torch.nn.Linear(2, 2).parameters()}
    names["transformer"] = transformers.GPT2Model(config)
    model(names["batch"]).sum().backward()
    optimizer.step()
    examples = doctest.DocTestParser().get_examples(inspect.getdoc(public))
    assert examples
    for own in examples:
        exec(own.source, names)
