"""The examples at a small size, and every snippet of the manual."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import marsadmm_torch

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
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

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


def torchrun(name, folder):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, ROOT / "examples" / name, "--steps", "200"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "jit.script" not in done.stderr
    return done.stdout


def test_torchrun(tmp_path):
    assert figures(torchrun("distributed.py", tmp_path))["sparsity"] > 50


def test_sharded(tmp_path):
    row = re.search(
        r"0.weight +Stiefel +tensor +\S+ +(\S+)% +(\S+)", torchrun("sharded.py", tmp_path)
    )
    assert float(row[1]) > 50 and float(row[2]) < 1e-5


def test_rotation(example):
    found = figures(example("rotation", "--width", "32", "--steps", "200"))
    assert found["learnt rotation"] < 0.9 * min(found["random rotation"], found["no rotation"])


def test_cut_channels(example):
    found = figures(example("cut_channels", "--steps", "200"))
    assert found["change of outputs"] < 1e-4 and found["held-out accuracy"] > 80
    assert found["parameters"] < 12_000


def test_importing_gives_no_warning_hides_none_and_needs_no_framework():
    program = """
import sys, warnings, marsadmm_torch
assert not {"lightning", "transformers", "sklearn"} & set(sys.modules)
assert not any("jit.script" in getattr(own[1], "pattern", "") for own in warnings.filters)
"""
    subprocess.run([sys.executable, "-W", "error::FutureWarning", "-c", program], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "snippet"}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(snippet, page.name, "exec"), namespace)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    reference = "".join(
        (ROOT / "docs" / name).read_text("utf-8")
        for name in ("api.md", "penalties.md", "layers.md")
    )
    assert [name for name in marsadmm_torch.__all__ if f"`{name}" not in reference] == []
