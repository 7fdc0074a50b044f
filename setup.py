"""Builds the native kernel. Without a compiler, the package installs all the same, on the PyTorch loop.

``TORCH_NEMO_BUILD=strict`` makes warnings and a failed build errors. ``sanitize`` adds the sanitizers too.
"""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

SOURCES = Path("torch_nemo/backends/native/csrc")
MODE = os.environ.get("TORCH_NEMO_BUILD", "")
#: One build on the limited API serves every Python from 3.10, but a free-threaded Python has no such API.
LIMITED_API = not sysconfig.get_config_var("Py_GIL_DISABLED")
#: Bytes in a vector. The processor picks among them at run time; 0 stands for no vectors.
WIDTHS = {"scalar": 0, "baseline": 16, "avx2": 32, "avx512": 64}

# -fopenmp-simd reads the vectorising pragmas, and links no OpenMP runtime.
FLAGS = ["-std=gnu11", "-O3", "-g0", "-fopenmp-simd", "-ffp-contract=fast", "-fno-trapping-math"]
FLAGS += ["-fno-math-errno", "-fno-strict-aliasing", "-pthread", "-Wno-psabi"]
LINK_FLAGS = ["-pthread", *(["-static"] if os.name == "nt" else [])]
if os.name == "nt":
    # MinGW does not align its stack for the AVX registers that it spills there (GCC bug 54412).
    FLAGS += ["-Wa,-muse-unaligned-vector-move"]
if MODE:
    FLAGS += ["-Wall", "-Wextra", "-Wshadow", "-Wno-unused-parameter", "-Werror"]
if MODE == "sanitize":
    SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    FLAGS += ["-O1", "-g", "-fno-wrapv", *SANITIZERS]
    LINK_FLAGS += SANITIZERS


class BuildKernel(build_ext):
    """Compiles ``variant.c`` once for each vector width and dtype."""

    def get_libraries(self, extension: Extension) -> list[str]:
        """For MinGW, setuptools links one version's library, such as ``python310``, in any case."""
        libraries = super().get_libraries(extension)
        if os.name == "nt" and LIMITED_API:
            return ["python3" if name.startswith("python3") else name for name in libraries]
        return libraries

    def build_extension(self, extension: Extension) -> None:
        def compile_variant(name: str, real_bytes: int) -> str:
            variant = f"{name}_{real_bytes}"
            macros = {
                "VARIANT": variant,
                "REAL_BYTES": real_bytes,
                "VECTOR_BYTES": WIDTHS[name] or real_bytes,
            }
            (compiled,) = self.compiler.compile(
                [str(SOURCES / "variant.c")],
                output_dir=os.path.join(self.build_temp, variant),
                macros=[(key, str(value)) for key, value in macros.items()],
                extra_postargs=FLAGS,
            )
            return compiled

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            variants = [pool.submit(compile_variant, name, size) for name in WIDTHS for size in (4, 8)]
        extension.extra_objects = [variant.result() for variant in variants]
        self.force = True  # the objects above are new
        super().build_extension(extension)


class BuildWithConfigs(build_py):
    """Ships the top-level ``configs`` folder inside the package, so that there is no second copy to keep."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            self.copy_tree("configs", os.path.join(self.build_lib, "torch_nemo", "configs"))


setup(
    ext_modules=[
        Extension(
            "torch_nemo.backends.native._kernel",
            [(SOURCES / name).as_posix() for name in ("module.c", "team.c")],
            define_macros=[("Py_LIMITED_API", "0x030A0000")] if LIMITED_API else [("Py_GIL_DISABLED", "1")],
            extra_compile_args=FLAGS,
            extra_link_args=LINK_FLAGS,
            libraries=[] if os.name == "nt" else ["m"],
            py_limited_api=LIMITED_API,
            optional=not MODE,
        )
    ],
    cmdclass={"build_ext": BuildKernel, "build_py": BuildWithConfigs},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if LIMITED_API else {},
)
