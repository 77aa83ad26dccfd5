"""The `structest` command. Each command imports its work when it runs, so that --help is quick."""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from structest import __version__
from structest.cli import data_commands, result_commands
from structest.cli.interrupt import exit_on_interrupt
from structest.cli.options import Folder, ModelFile, Overwrite, Seed, Spec
from structest.core.errors import OutOfMemoryError, StructestError


class _Commands(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> tuple[Any, Any, list[str]]:
        """Refuse an option that is given twice, of which the parser would keep only the last."""
        name, command, rest = super().resolve_command(ctx, args)
        given = [argument.partition("=")[0] for argument in rest]
        for option in command.params if command else ():
            if not option.multiple and sum(word in option.opts for word in given) > 1:
                ctx.fail(f"{option.opts[0]} is given more than once, but takes one value.")
        return name, command, rest


app = typer.Typer(
    cls=_Commands,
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
    from structest.runtime.cache import enable_compilation_cache

    enable_compilation_cache()


@app.command()
def fit(
    out: Folder,
    spec: Annotated[
        Path | None, typer.Argument(help="A TOML specification, which --model makes optional.")
    ] = None,
    data: Annotated[Path | None, typer.Option(help="The data, if not the specification's.")] = None,
    model: ModelFile = None,
    keep_data: Annotated[
        bool, typer.Option("--keep-data", help="Save a private copy of the columns that are used.")
    ] = False,
    keep_column: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Save that copy with this column too; repeat for more."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate the model in a specification."""
    from structest.cli.jobs.fit import run_fit

    run_fit(spec, data, out, overwrite, keep_column or keep_data, model)


@app.command()
def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write; by default a new one under runs/."),
    ] = None,
    women: Annotated[int, typer.Option(min=1, help="The size of the survey.")] = 1500,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a survey, estimate, run the policies and write a report."""
    from structest.cli.jobs.demo import run_demo

    run_demo(out, women, seed, overwrite)


@app.command()
def simulate(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    spec: Spec = None,
    model: ModelFile = None,
    size: Annotated[int, typer.Option("--size", "--women", min=1, help="How many units.")] = 1000,
    params: Annotated[
        Path | None,
        typer.Option(
            help="The true values, as a saved fit or a file; by default the published ones."
        ),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write a simulated survey."""
    from structest.cli.jobs.simulate import run_simulate

    run_simulate(spec, params, size, seed, out, overwrite, model)


@app.command()
def replicate(
    name: Annotated[
        str, typer.Argument(help="fertility, uganda, mortality, newlyweds or epidemic.")
    ],
    out: Folder,
    overwrite: Overwrite = False,
) -> None:
    """Set a model's figures beside its paper's."""
    from structest.cli.jobs.replicate import run_replicate

    run_replicate(name, out, overwrite)


@app.command()
def bench(
    jobs: Annotated[
        list[str] | None,
        typer.Argument(
            help="Any of evaluations, published, dhs, colombia, skelleftea, learning, wages and "
            "saving. All of them take several minutes."
        ),
    ] = None,
    women: Annotated[int, typer.Option(min=1, help="The sample of the evaluations.")] = 1006,
) -> None:
    """Time this machine: single evaluations of a model, and seven whole jobs."""
    from structest.cli.jobs.bench import run_bench

    run_bench(jobs or (), women)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):  # labels need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with exit_on_interrupt():
            app()
    except Exception as error:
        if OutOfMemoryError.describes(error):
            sys.exit(f"Error: {OutOfMemoryError()}")
        if isinstance(error, StructestError | OSError):
            sys.exit(f"Error: {error}")
        raise
