"""`structest check`."""

from pathlib import Path

from structest.cli.specification import read_specification
from structest.core.dataset import describe_flow
from structest.models.catalog import build_model


def run_check(file: Path, path: Path | None) -> None:
    spec = read_specification(path)
    units = build_model(spec.model).read(file, **spec.read_options).units
    print(describe_flow(units.flow, units.plural))
    print(f"digest {units.digest}")
