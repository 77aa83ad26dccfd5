"""Cross-compile a wheel for each supported system: `python -m build_tools.wheels [SYSTEM ...]`.

The kernel uses neither Python's nor C++'s library, so one wheel serves every Python and JAX.
"""

import runpy
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from build_tools.kernel_backend import OLDEST_JAXLIB, SOURCE, compile_kernel

ROOT = Path(__file__).resolve().parent.parent
# Zig's target and the wheel's tag. The oldest glibc and macOS are those of jaxlib's own wheels.
SYSTEMS = {
    "linux": ("x86_64-linux-gnu.2.27", "manylinux_2_27_x86_64"),
    "linux-arm": ("aarch64-linux-gnu.2.27", "manylinux_2_27_aarch64"),
    "macos": ("aarch64-macos.11.0", "macosx_11_0_arm64"),
    "windows": ("x86_64-windows-gnu", "win_amd64"),
}
_BUILD = """
import sys
from setuptools import build_meta
build_meta.build_wheel(sys.argv[1], {"--build-option": ["--plat-name=" + sys.argv[2]]})
"""


def build(system: str, out: Path) -> Path:
    """From a copy of the source, so that the checkout keeps this machine's kernel."""
    target, tag = SYSTEMS[system]
    with TemporaryDirectory() as folder:
        skipped = shutil.ignore_patterns("*.so", "__pycache__")
        shutil.copytree(ROOT / "structest", Path(folder, "structest"), ignore=skipped)
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, folder)
        library = Path(folder, SOURCE.resolve().relative_to(ROOT), "library.py")
        compile_kernel(runpy.run_path(str(library))["library_path"](), target=target)
        for old in out.glob(f"structest-*-{tag}.whl"):
            old.unlink()
        command = [sys.executable, "-c", _BUILD, str(out), tag]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    (wheel,) = out.glob(f"structest-*-{tag}.whl")
    return wheel


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SYSTEMS):
        sys.exit(f"Choose from {', '.join(SYSTEMS)}.")
    if version("jaxlib") != OLDEST_JAXLIB:
        sys.exit(f"Wheels need the headers of jaxlib {OLDEST_JAXLIB}, as `make wheels` installs.")
    for name in sys.argv[1:] or SYSTEMS:
        print(build(name, ROOT / "dist").relative_to(ROOT), flush=True)
