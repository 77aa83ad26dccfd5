"""The commands that read and convert data."""

from pathlib import Path
from typing import Annotated

import typer

from structest.cli.options import Overwrite

commands = typer.Typer()

DataFile = Annotated[
    Path,
    typer.Argument(help="CSV, Stata, SPSS, R, a workbook, Parquet, fixed-width text or a zip."),
]


@commands.command()
def check(
    file: DataFile,
    spec: Annotated[Path | None, typer.Option(help="Check it for this specification.")] = None,
) -> None:
    """Show how a file is read, its birth rates by age, and a digest of its values."""
    from structest.cli.jobs.check import run_check

    run_check(file, spec)


@commands.command()
def init(
    file: DataFile,
    out: Annotated[Path | None, typer.Option(help="By default, FILE's name with .toml.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented starter specification from a file's columns."""
    from structest.cli.jobs.starter import run_init

    run_init(file, out, overwrite)


@commands.command()
def panel(
    out: Annotated[Path, typer.Option(help="The panel to write: .csv, .tsv, .csv.gz or .parquet.")],
    women: Annotated[Path | None, typer.Option(help="A table of women.")] = None,
    births: Annotated[Path | None, typer.Option(help="A table of births, or DHS births.")] = None,
    rounds: Annotated[
        list[Path] | None, typer.Option(help="Survey rounds; repeat it for a file a round.")
    ] = None,
    rosters: Annotated[
        list[Path] | None, typer.Option(help="The children whom each round lists; repeat it too.")
    ] = None,
    intervals: Annotated[Path | None, typer.Option(help="A table of birth intervals.")] = None,
    dhs: Annotated[Path | None, typer.Option(help="A DHS women's file.")] = None,
    hiv: Annotated[Path | None, typer.Option(help="A DHS file of HIV results.")] = None,
    covariate: Annotated[
        list[str] | None, typer.Option(help="A column to carry over; repeat it for more.")
    ] = None,
    last_years: Annotated[
        int | None, typer.Option(min=1, help="Keep only this many years before her interview.")
    ] = None,
    spec: Annotated[Path | None, typer.Option(help="A specification with a [panel].")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn birth histories, survey rounds, birth intervals or DHS files into a panel."""
    from structest.cli.jobs.convert import run_panel

    files: dict[str, Path | list[Path] | None] = {
        "women": women,
        "births": births,
        "rounds": rounds,
        "rosters": rosters,
        "intervals": intervals,
        "dhs": dhs,
        "hiv": hiv,
    }
    run_panel(files, {"covariates": covariate, "last_years": last_years}, spec, out, overwrite)
