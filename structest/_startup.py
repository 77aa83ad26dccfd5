"""Settings that JAX needs, made in this process alone so that no child inherits them."""

import os
import sys
import threading
import traceback
from collections.abc import Sequence
from contextlib import suppress
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

INTERRUPTED = 130
"""The exit status after Ctrl-C."""

COMPILING_THREAD = "structest-compiling"


def package_files() -> dict[str, tuple[int, int]]:
    """The size and time of change of each file that can affect compiled code."""
    found = {}
    for folder, folders, names in os.walk(Path(__file__).parent):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for path in (Path(folder, name) for name in sorted(names)):
            if path.suffix in (".py", ".so", ".csv", ".toml"):
                with suppress(OSError):
                    status = path.stat()
                    found[str(path)] = status.st_size, status.st_mtime_ns
    return found


IMPORTED_FILES = package_files()


def configure_jax() -> None:
    """Configure JAX now if it is loaded, and otherwise once it is, which takes about a second."""
    if "jax" in sys.modules:
        _configure(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport(MetaPathFinder):
    searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self.searching = False
        if spec is None:
            return None
        load = spec.loader.exec_module

        def load_and_configure(module: ModuleType) -> None:
            load(module)
            if module.__name__ == "jax":
                _configure(module)

        spec.loader.exec_module = load_and_configure
        return spec


def _configure(jax: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    if jax.__version_info__ < (0, 12, 1):
        with suppress(ImportError, AttributeError):
            _set_compiler_options(jax.__version_info__)
    if any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        _share_the_gpu(jax)
    _exit_cleanly_if_compilation_is_interrupted()


def _share_the_gpu(jax: Any) -> None:
    """Take its memory as needed. By default the first process claims three quarters at once."""
    setting = "jax_pjrt_client_create_options"
    if not (os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE") or jax.config.values[setting]):
        jax.config.update(setting, {"preallocate": False})


def _set_compiler_options(version: tuple[int, ...]) -> None:
    """Avoid a matrix kernel that reads memory not its own when an operand is a broadcast.

    jaxlib 0.10.2 has the fault and 0.12.1 does not. An option on each compilation holds whatever
    XLA_FLAGS says and however late structest is imported. JAX has no public setting for one, so
    `runtime.xla.check_arithmetic` confirms the effect.
    """
    from jax._src import compiler

    usual = compiler.get_compile_options
    chosen: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    if version < (0, 11):  # the older emitters compile a third faster, and their code is no slower
        chosen["xla_cpu_use_fusion_emitters"] = False

    def options(*arguments: Any, **keywords: Any) -> Any:
        given = keywords.get("env_options_overrides") or {}
        keywords["env_options_overrides"] = chosen | dict(given)
        return usual(*arguments, **keywords)

    compiler.get_compile_options = options


def _exit_cleanly_if_compilation_is_interrupted() -> None:
    """XLA's compiler thread outlives Ctrl-C, and crashes a Python that shuts down under it."""
    usual = sys.excepthook

    def report(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        usual(kind, error, trace)
        frames = [frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(trace)]
        interactive = hasattr(sys, "ps1") or sys.flags.inspect
        in_background = any(thread.name == COMPILING_THREAD for thread in threading.enumerate())
        compiling = in_background or "jax._src.compiler" in frames
        if kind is KeyboardInterrupt and compiling and not interactive:
            exit_at_once()

    sys.excepthook = report


def exit_at_once() -> None:
    """End the process as interrupted, without waiting for other threads."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(INTERRUPTED)
