"""Build the CPU kernel. All other settings are in setup.cfg and pyproject.toml."""

import platform
import sys

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
# Apple's compiler ships without OpenMP; there the kernel runs on one thread.
OPENMP = ["-fopenmp"] if sys.platform == "linux" else []
# A cluster's nodes differ, so every build is made, and a run picks the one for its processor.
BUILDS = {"default": []}
if platform.machine() == "x86_64":
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-march=skylake-avx512", "-mprefer-vector-width=512"]


class BuildKernel(build_ext):
    """Clang has OpenMP only if libomp is installed. A kernel on one thread still beats none."""

    def build_extension(self, ext):
        try:
            super().build_extension(ext)
        except (CompileError, LinkError):
            if not ext.extra_link_args:
                raise
            self.warn(f"building {ext.name} again without OpenMP, for one thread")
            ext.extra_compile_args = [f for f in ext.extra_compile_args if f not in OPENMP]
            ext.extra_link_args = []
            super().build_extension(ext)


setup(
    cmdclass={"build_ext": BuildKernel},
    ext_modules=[
        Extension(
            f"lightning_oqs.networks.kernel._kernel_{name}",
            [f"lightning_oqs/networks/kernel/_{name}.c" for name in ("kernel", "qubits")],
            depends=[f"lightning_oqs/networks/kernel/_{name}.h" for name in ("lanes", "rounded")],
            define_macros=[("MODULE", f"_kernel_{name}")],
            extra_compile_args=[*FLAGS, *OPENMP, *vector_flags],
            extra_link_args=OPENMP,
            optional=True,
        )
        for name, vector_flags in BUILDS.items()
    ],
)
