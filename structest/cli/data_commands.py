"""The commands that read and convert data."""

from pathlib import Path
from typing import Annotated

import typer

from structest.cli.options import Spec

commands = typer.Typer()


@commands.command()
def check(file: Annotated[Path, typer.Argument(help="A data file.")], spec: Spec = None) -> None:
    """Show how a file is read, and a digest of its values."""
    from structest.cli.check import run_check

    run_check(file, spec)
