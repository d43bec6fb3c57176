"""Builds the compiled kernel. Everything else is in pyproject.toml."""

import os
import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = "marsadmm_torch/_kernels/csrc"
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded Python has none


class Build(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = ["/std:c++17", "/O2", "/EHsc"]
        else:
            flags = "-std=c++17 -O2 -g0 -ffp-contract=fast -fno-math-errno -fvisibility=hidden"
            extension.extra_compile_args = [*flags.split(), "-pthread", "-Wall", "-Wextra"]
            extension.extra_link_args = ["-pthread"]
            if os.environ.get("MARSADMM_STRICT_BUILD"):
                extension.extra_compile_args.append("-Werror")
        super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "marsadmm_torch._kernels._native",
            sorted(glob(f"{SOURCE}/*.cpp")),
            depends=sorted(glob(f"{SOURCE}/*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
            py_limited_api=STABLE_ABI,
            language="c++",
            # Without a compiler the package still installs, and steps on the tensor kernel.
            optional=not os.environ.get("MARSADMM_STRICT_BUILD"),
        )
    ],
    cmdclass={"build_ext": Build},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
