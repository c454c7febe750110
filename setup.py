"""Builds the compiled kernel. The package's other settings are in setup.cfg."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("torchgnep/kernel")
# A free-threaded Python has no stable ABI.
IS_STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")

kernel = Extension(
    "torchgnep.kernel._native",
    sources=[(FOLDER / "module.cpp").as_posix()],
    depends=sorted(header.as_posix() for header in FOLDER.glob("*.h")),
    language="c++",
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if IS_STABLE else [],
    py_limited_api=IS_STABLE,
    # These let loops be vectorised, and keep the meaning of NaN and infinity.
    extra_compile_args=[
        "-std=c++17",
        "-O3",
        "-g0",
        "-fopenmp-simd",
        "-fno-math-errno",
        "-fno-trapping-math",
        "-ffp-contract=fast",
    ],
    # Without a compiler the install goes on, and torch does the kernel's work.
    optional=True,
)

wheel = {"py_limited_api": "cp311"} if IS_STABLE else {}
setup(ext_modules=[kernel], options={"bdist_wheel": wheel})
