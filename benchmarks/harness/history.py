"""An earlier release, built from the repository's history and imported beside this one."""

import importlib.util
import io
import subprocess
import sys
import tarfile
from pathlib import Path
from types import ModuleType

_ROOT = Path(__file__).parents[2]


def release(commit: str, out: Path) -> ModuleType | None:
    """None, with a note, where there is no history or no compiler."""
    folder, name = out / f"release-{commit}", f"marsadmm_torch_{commit}"
    package = folder / "marsadmm_torch"
    if not any(package.rglob("_native*")):
        try:
            found = subprocess.run(["git", "archive", commit], cwd=_ROOT, capture_output=True)
            with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)  # since 3.11.4
                archive.extractall(folder)
            build = [sys.executable, "setup.py", "build_ext", "--inplace"]
            subprocess.run(build, cwd=folder, capture_output=True, check=True)
        except (OSError, tarfile.TarError, subprocess.CalledProcessError) as error:
            print(f"commit {commit} could not be built, and is left out: {error}")
            return None
    spec = importlib.util.spec_from_file_location(name, package / "__init__.py")
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
