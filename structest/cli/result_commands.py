"""The commands that work on a saved fit."""

from pathlib import Path
from typing import Annotated

import typer

from structest.cli.options import ModelFile, Overwrite, Seed

commands = typer.Typer()

Run = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved fit.")]
Scenarios = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[SCENARIO]...", help="Names, or a+b for two at once; by default all the model's."
    ),
]
By = Annotated[
    str | None, typer.Option(metavar="GROUP", help="Give outcomes for each group, or a+b.")
]
Spec = Annotated[Path | None, typer.Option(help="A specification that declares further scenarios.")]
Data = Annotated[Path | None, typer.Option(help="The data, if the fit cannot find them itself.")]


@commands.command()
def counterfactual(
    run: Run,
    scenarios: Scenarios = None,
    by: By = None,
    outcome: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="An outcome to report; repeat for more."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="SCENARIO", help="Compare with this, not the baseline.")
    ] = None,
    spec: Spec = None,
    bootstrap: Annotated[
        int | None,
        typer.Option(min=2, metavar="DRAWS", help="Use a parametric bootstrap for the intervals."),
    ] = None,
    level: Annotated[float, typer.Option(help="The intervals' confidence level.")] = 0.95,
    check_form: Annotated[
        bool, typer.Option(help="Allow for other forms of a dynamic model's payoffs.")
    ] = True,
    seed: Seed = 0,
    data: Data = None,
    model: ModelFile = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv, .xlsx, .tex or .md file to write.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run scenarios on a saved fit, with confidence intervals."""
    from structest.cli.own_model import declared_for, import_model
    from structest.reports.tables import check_destination, readable_effects, table
    from structest.results.summary import text_table

    own = import_model(model)
    fit = own.load(run, data, needed=True)
    if out:
        check_destination(out, overwrite, [data, spec, own.file, *fit._input_files])
    declared = declared_for(fit, spec)
    other = own.scenarios(fit.model, [against], declared) if against else None
    effects = fit.counterfactual(
        own.scenarios(fit.model, scenarios, declared),
        against=other[0] if other else None,
        by=by,
        outcomes=outcome or None,
        interval="bootstrap" if bootstrap else "delta",
        draws=bootstrap or 0,
        level=level,
        seed=seed,
        check_form=check_form,
    )
    print(text_table(readable_effects(effects, level)))
    if out:
        print(f"\nSaved in {table(effects).save(out, overwrite=overwrite)}")


@commands.command()
def report(
    run: Run,
    scenarios: Scenarios = None,
    by: By = None,
    spec: Spec = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    validate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Held-out data to test the predictions on.")
    ] = None,
    data: Data = None,
    model: ModelFile = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The page to write; by default DIR/report.html."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a saved fit as one self-contained HTML page."""
    from structest.cli.own_model import declared_for, import_model
    from structest.core.files import refuse_to_overwrite
    from structest.reports.html import report as write_report
    from structest.results.storage import result_files

    folder = run.parent if run.is_file() else run
    out = out or folder / "report.html"
    own = import_model(model)
    refuse_to_overwrite(
        out, overwrite, [run, data, spec, validate, own.file, *result_files(folder)]
    )
    fit = own.load(run, data, needed=bool(scenarios or validate))
    chosen = own.scenarios(fit.model, scenarios, declared_for(fit, spec))
    validation = fit.validate(validate) if validate else None
    write_report(
        fit, out, scenarios=chosen, by=by, title=title, validation=validation, overwrite=overwrite
    )
    print(f"Saved in {out}")
