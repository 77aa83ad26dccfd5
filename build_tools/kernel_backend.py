"""setuptools, with the native kernel built first. A machine with no compiler gets Zig's."""

import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

SOURCE = Path(__file__).parent.parent / "structest" / "engine" / "native"
FLAGS = ["-std=c++17", "-O2", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast"]
FLAGS += ["-fno-exceptions", "-fno-rtti", "-fno-math-errno", "-Wall", "-Wextra", "-Wno-psabi"]
X86_VECTORS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}
ZIG = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
# A kernel built on the oldest supported jaxlib's headers loads under later ones.
OLDEST_JAXLIB = "0.10.2"


def system_compiler() -> list[str] | None:
    """The first command that can compile C++17. A C driver may be there without its C++ part."""
    if sys.platform == "win32":  # MinGW's gcc, which comes with R's tools, misaligns wide vectors
        return None
    for command in filter(None, [os.getenv("CXX"), "cc", "gcc", "clang", "c++"]):
        words = shlex.split(command)
        if shutil.which(words[0]):
            trial = [*words, "-std=c++17", "-fsyntax-only", str(SOURCE / "numbers.h"), "-w"]
            trial[-2:-2] = ["-x", "c++"]
            if not subprocess.run(trial, capture_output=True).returncode:
                return words
    return None


def compile_kernel(library: Path, extra: Sequence[str] = (), target: str | None = None) -> None:
    """For this machine, or for one of Zig's targets, such as "x86_64-windows-gnu"."""
    compiler = [*ZIG, "-target", target] if target else system_compiler() or ZIG
    on_x86 = (target or platform.machine()).lower().startswith(("x86_64", "amd64"))
    vectors = {"baseline": [], **(X86_VECTORS if on_x86 else {})}
    jaxlib: Any = find_spec("jaxlib")
    headers = ["-isystem", str(Path(jaxlib.origin).parent / "include")]
    with TemporaryDirectory() as folder:
        units = {"handler": [*headers, str(SOURCE / "handler.cc")]}
        for name, flags in vectors.items():
            units[name] = [*flags, f"-DSWEEP=sweep_{name}", str(SOURCE / "sweeps.cc")]
        objects = [f"{folder}/{name}.o" for name in units]
        commands = [
            [*compiler, *FLAGS, *extra, "-c", *arguments, "-o", target]
            for arguments, target in zip(units.values(), objects, strict=True)
        ]
        for process in list(map(subprocess.Popen, commands)):
            if process.wait():
                raise subprocess.CalledProcessError(process.returncode, process.args)
        linked = Path(folder, "kernel.so")  # a linker for Windows writes other files beside it
        subprocess.run([*compiler, "-shared", *extra, *objects, "-lm", "-o", linked], check=True)
        shutil.copy(linked, library)


def build_kernel() -> None:
    library = runpy.run_path(str(SOURCE / "library.py"))["library_path"]()
    for old in [*SOURCE.glob("kernel-*.so"), *Path("build").rglob("kernel-*.so")]:
        if old != library:
            with suppress(PermissionError):  # on Windows, while a process has it loaded
                old.unlink()
    try:
        # A process that is running from this folder must never find half a library.
        compile_kernel(unfinished := library.with_name("unfinished.so"))
        unfinished.replace(library)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"The kernel was not built, so the JAX solver will run: {error}", file=sys.stderr)


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return [f"jaxlib=={OLDEST_JAXLIB}", *([] if system_compiler() else ["ziglang==0.17.1"])]


get_requires_for_build_editable = get_requires_for_build_wheel


def build_wheel(directory: str, config_settings: Any = None, metadata_directory: Any = None) -> str:
    from setuptools import build_meta

    build_kernel()
    # The kernel belongs to this platform, and to no particular version of Python.
    tag = {"--build-option": [f"--plat-name={sysconfig.get_platform()}"]}
    return build_meta.build_wheel(directory, {**(config_settings or {}), **tag})


def build_editable(*arguments: Any, **keywords: Any) -> str:
    from setuptools import build_meta

    build_kernel()
    return build_meta.build_editable(*arguments, **keywords)


def __getattr__(name: str) -> Any:
    if name.startswith("_"):  # importing asks for such names, where setuptools may be absent
        raise AttributeError(name)
    from setuptools import build_meta

    return getattr(build_meta, name)


if __name__ == "__main__":
    if sys.argv[1:] == ["--lint"]:
        with TemporaryDirectory() as scratch:
            compile_kernel(Path(scratch) / "kernel.so", ["-Werror", "-O0"])
    else:
        build_kernel()
