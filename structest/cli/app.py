"""The `structest` command. Each command imports its work when it runs, so that --help is quick."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from structest import __version__
from structest.cli import data_commands, result_commands
from structest.cli.options import Folder, Overwrite
from structest.core.errors import StructestError

app = typer.Typer(
    help="Structural estimation of fertility, health and HIV models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.add_typer(data_commands.commands)
app.add_typer(result_commands.commands)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"structest {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    from structest.core.devices import enable_compilation_cache

    enable_compilation_cache()


@app.command()
def fit(
    spec: Annotated[Path, typer.Argument(help="A TOML specification.")],
    out: Folder,
    data: Annotated[Path | None, typer.Option(help="The data, if not the specification's.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate the model in a specification."""
    from structest.cli.fit import run_fit

    run_fit(spec, data, out, overwrite)


@app.command()
def replicate(
    name: Annotated[
        str, typer.Argument(help="fertility, uganda, mortality, newlyweds or epidemic.")
    ],
    out: Folder,
    overwrite: Overwrite = False,
) -> None:
    """Set a model's figures beside its paper's."""
    from structest.cli.replicate import run_replicate

    run_replicate(name, out, overwrite)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # type: ignore[assignment]
    try:
        app()
    except (StructestError, OSError) as error:
        sys.exit(f"Error: {error}")
