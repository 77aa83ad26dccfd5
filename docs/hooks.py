"""What MkDocs adds to the pages: tutorials' output, notebooks, mathematics and offline search."""

import base64
import html
import io
import json
import os
import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from examples import BLOCK, outside_files, run_blocks
from latex2mathml.converter import convert
from matplotlib.figure import Figure
from mkdocs.structure.files import File

from structest.core.errors import ConvergenceWarning
from structest.runtime.cache import enable_compilation_cache

_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files: Any, config: Any) -> None:
    for page in [f for f in files.documentation_pages() if f.src_uri.startswith("tutorials/")]:
        name = page.src_uri.replace(".md", ".ipynb")
        files.append(File.generated(config, name, content=_notebook(page.content_string)))


def _notebook(text: str) -> str:
    cells = []
    for number, part in enumerate(BLOCK.split(text)):
        cell: dict[str, Any] = {"id": f"cell-{number}", "metadata": {}, "source": part.strip()}
        code = {"cell_type": "code", "outputs": [], "execution_count": None}
        cells.append(cell | (code if number % 2 else {"cell_type": "markdown"}))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    about = {"nbformat": 4, "nbformat_minor": 5, "metadata": {"kernelspec": kernel}}
    return json.dumps(about | {"cells": cells}, indent=1)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if not page.file.src_uri.startswith("tutorials/"):
        return markdown
    if lacking := [path.name for path in outside_files(markdown) if not path.exists()]:
        if os.getenv("STRUCTEST_REQUIRE_DATA"):
            raise FileNotFoundError(f"Put {', '.join(lacking)} in ../shared/data.")
        notice = f"*No output is shown, because `../shared/data` lacked {', '.join(lacking)}.*"
        return markdown.replace("\n\n", f"\n\n{notice}\n\n", 1)
    enable_compilation_cache()
    wide = pd.option_context("display.width", 160, "display.max_columns", 20)
    must_converge = warnings.catch_warnings(action="error", category=ConvergenceWarning)
    with TemporaryDirectory() as folder, wide, must_converge:
        results = run_blocks(Path(page.file.abs_src_path), Path(folder))
        return BLOCK.sub(lambda block: block[0] + _output(*next(results)), markdown)


def _output(printed: str, value: Any) -> str:
    shown = f'\n<pre class="output">{html.escape(printed)}</pre>\n' if printed else ""
    if isinstance(value, Figure):
        value.savefig(image := io.BytesIO(), format="png", dpi=110)
        encoded = base64.b64encode(image.getvalue()).decode()
        shown += f'\n<p><img alt="The plot" src="data:image/png;base64,{encoded}"></p>\n'
    return shown


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the manual needs no script for it."""

    def typeset(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _MATHEMATICS.sub(typeset, content)


def on_post_build(config: Any) -> None:
    """A page opened from a file cannot fetch the index, so the script carries it."""
    folder = Path(config.site_dir) / "search"
    sections = json.loads((folder / "search_index.json").read_text(encoding="utf-8"))["docs"]
    script = Path(__file__).with_name("search.js").read_text(encoding="utf-8")
    (folder / "main.js").write_text(f"const sections = {json.dumps(sections)};\n{script}")
