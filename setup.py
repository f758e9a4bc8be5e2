"""Build the CPU kernel. All other settings are in setup.cfg and pyproject.toml."""

import sys

from setuptools import Extension, setup

# Apple's compiler ships without OpenMP; there the kernel runs on one thread.
OPENMP = ["-fopenmp"] if sys.platform == "linux" else []

setup(
    ext_modules=[
        Extension(
            "lightning_oqs.ansatz._kernel",
            ["lightning_oqs/ansatz/_kernel.c"],
            extra_compile_args=[
                "-O3",
                "-fno-math-errno",
                "-fno-trapping-math",
                "-fno-wrapv",
                *OPENMP,
            ],
            extra_link_args=OPENMP,
            optional=True,
        )
    ]
)
