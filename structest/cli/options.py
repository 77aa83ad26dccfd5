"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the random draws.")]
Spec = Annotated[Path | None, typer.Option(help="A specification, if not the published model's.")]
ModelFile = Annotated[
    str | None,
    typer.Option("--model", metavar="FILE.py:NAME", help="Your own model. This runs the file."),
]
