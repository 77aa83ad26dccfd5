"""`structest simulate`."""

from pathlib import Path

from structest.cli.own_model import import_model
from structest.cli.specification import read_specification
from structest.core.errors import SpecificationError
from structest.core.files import refuse_to_overwrite, write_atomically
from structest.core.model import HasPublishedValues, HasSimulator
from structest.estimators.starts import read_start


def run_simulate(
    path: Path | None,
    values: Path | None,
    size: int,
    seed: int,
    out: Path,
    overwrite: bool,
    reference: str | None = None,
) -> None:
    spec, own = read_specification(path), import_model(reference)
    model = own.build(spec)
    refuse_to_overwrite(out, overwrite, [path, values, own.file, *spec.files])
    if not isinstance(model, HasSimulator) or not (values or isinstance(model, HasPublishedValues)):
        raise SpecificationError(f"The {model.name} model has no simulator, or needs --params.")
    truth = read_start(values) if values else model.published()  # type: ignore[attr-defined]
    survey = model.simulate(truth, size, seed=seed)
    write_atomically(out, survey.to_csv(index=False))
    print(f"Wrote {len(survey):,} simulated rows to {out}")
