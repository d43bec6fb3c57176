"""The shape that docs/architecture.md describes."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import marsadmm_torch

ROOT = Path(marsadmm_torch.__file__).parent


def imports():
    """For each package or module at the top, the others that it imports."""
    found = defaultdict(set)
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [own.name for own in node.names]
                found[parts[0]] |= {name.partition(".")[0] for name in names} - {parts[0]}
    return found


def test_imports_run_downwards():
    order = list(graphlib.TopologicalSorter(imports()).static_order())  # raises for a cycle
    assert order.index("_kernels") < order.index("_step") < order.index("_optimizer")
    assert not imports()["_step"] & {"_solver", "_minimize", "_finalize", "_structure"}
    assert "_finalize" not in imports()["_minimize"] and "_minimize" not in imports()["_finalize"]
    assert order.index("_structure") < order.index("_solver") < order.index("_finalize")


def test_nothing_searches_the_heap():
    assert not [path for path in ROOT.rglob("*.py") if "import gc" in path.read_text("utf-8")]
