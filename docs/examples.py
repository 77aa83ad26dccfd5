"""Run the code of a page, for the manual's build and for its test."""

import ast
import io
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
OUTSIDE = ROOT.parent / "shared" / "data"
BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.M | re.S)
_COMMANDS = re.compile(r"^```console\n(.*?)^```\n", re.M | re.S)
_OUTSIDE_FILES = ("skelleftea_intervals.csv", "posteriordb/low_dim_gauss_mix.json")
_OUTSIDE_FILES += ("nsfg2002/2002FemResp.dat.gz", "nsfg2002/2002FemPreg.dat.gz")


def outside_files(text: str) -> list[Path]:
    """The files that a page's code reads, and which the project may not redistribute."""
    code = "".join(BLOCK.findall(text) + _COMMANDS.findall(text))
    paths = [OUTSIDE / name for name in _OUTSIDE_FILES]
    return [path for path in paths if path.name in code]


def run_blocks(page: Path, folder: Path) -> Iterator[tuple[str, Any]]:
    """What each block prints, and the value of its last line.

    They run in `folder`, after the commands in any blocks that are marked "console".
    """
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for path in outside_files(text):
        for file in path.parent.glob(path.name.partition(".")[0] + ".*"):  # with its dictionary
            shutil.copyfile(file, folder / file.name)
    for command in "".join(_COMMANDS.findall(text)).splitlines():
        shutil.copytree(ROOT / "models", folder / "models", dirs_exist_ok=True)
        subprocess.run([sys.executable, "-m", *command.split()], cwd=folder, check=True)
    for block in BLOCK.finditer(text):
        # Blank lines keep a traceback's line numbers those of the page.
        tree = ast.parse("\n" * text.count("\n", 0, block.start(1)) + block[1])
        last = ast.Constant(None, lineno=1, col_offset=0)
        if isinstance(tree.body[-1], ast.Expr):
            last = tree.body.pop().value
        with chdir(folder), redirect_stdout(io.StringIO()) as printed:
            exec(compile(tree, str(page), "exec"), names)
            value = eval(compile(ast.Expression(last), str(page), "eval"), names)
        yield printed.getvalue(), value
