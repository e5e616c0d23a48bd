"""Build the compiled extension where that is possible. The rest is in pyproject.toml."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.editable_wheel import editable_wheel

NATIVE = Path("backends/_native")


class Build(build_ext):
    def build_extension(self, extension):
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = ["/std:c++17", "/O2", "/utf-8"]
        else:
            # No -march, since the engine picks its instructions at run time. No fast-math, since
            # NaN must reach the tests for it.
            flags = "-std=c++17 -O2 -fpeel-loops -g0 -ffp-contract=fast -fno-math-errno"
            extra = ["-pthread", *os.environ.get("STIEFEL_ANY_CXXFLAGS", "").split()]
            extension.extra_compile_args = [*flags.split(), "-fvisibility=hidden", *extra]
            extension.extra_link_args = extra
        from Cython.Build import cythonize

        # Into the build folder, so that the generated file never lands among the sources.
        extension.sources = cythonize([extension], build_dir=self.build_temp)[0].sources
        # setuptools compiles one file after another, which would take twice as long.
        compile_files = self.compiler.compile

        def compile_together(files, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                batches = pool.map(lambda file: compile_files([file], **options), files)
                return [name for batch in batches for name in batch]

        if self.compiler.compiler_type != "msvc":
            self.compiler.compile = compile_together
        super().build_extension(extension)


class Editable(editable_wheel):
    """Put a folder on the path that holds only a link to the package.

    Type checkers cannot follow the import hook that setuptools would install, and the checkout
    itself would put `backends` and `tests` on the path. Without links, the hook still serves.
    """

    def finalize_options(self):
        super().finalize_options()
        link = Path(".editable", "stiefel_any")
        with contextlib.suppress(OSError):
            link.parent.mkdir(exist_ok=True)
            link.with_name(".gitignore").write_text("*\n")
            link.symlink_to(Path("..", link.name), target_is_directory=True)
        if link.is_symlink() and (link / "backends").is_dir():
            self.package_dir = {"": str(link.parent)}


sources = [NATIVE / "_engine.pyx", *sorted(NATIVE.glob("src/*.cpp"))]
engine = Extension(
    "stiefel_any.backends._native._engine",
    sources=[path.as_posix() for path in sources],
    depends=[path.as_posix() for path in sorted(NATIVE.glob("src/*.hpp"))],
    include_dirs=[str(NATIVE)],
    language="c++",
    optional=True,  # without a compiler, the generic code serves
)
setup(ext_modules=[engine], cmdclass={"build_ext": Build, "editable_wheel": Editable})
