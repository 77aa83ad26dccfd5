"""From DHS recodes to a weighted fit with clustered errors, and the same from a Stata copy.

    python estimation/dhs_fertility.py FOLDER

FOLDER holds dhs_model_women.csv.gz and dhs_model_births.csv: the DHS Program's model data sets,
which describe no real people. The Stata copy is laid out as the DHS Program ships a survey: wide
birth columns, value labels, and the HIV results in a file of their own.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pyreadstat

import structest as st

SPECIFICATION = Path(__file__).parent.parent / "models" / "dhs.toml"


def write_labelled(frame: pd.DataFrame, path: Path) -> None:
    labels = {}
    for name in frame.select_dtypes("str").columns.drop("caseid", errors="ignore"):
        codes, words = pd.factorize(frame[name])
        frame[name] = pd.Series(codes, frame.index).where(codes >= 0)
        labels[name] = dict(enumerate(words))
    pyreadstat.write_dta(frame, path, variable_value_labels=labels)


def stata_copy(women_file: Path, births_file: Path, folder: Path) -> list[str | Path]:
    women, births = pd.read_csv(women_file), pd.read_csv(births_file)
    wide = births.pivot(index="caseid", columns="bidx")[["b3", "b5", "b7"]]
    wide.columns = [f"{stem}_{index:02}" for stem, index in wide.columns]
    place = {"v001": "hivclust", "v002": "hivnumb", "v003": "hivline"}
    hiv = women.dropna(subset="hiv03")[[*place, "hiv03", "hiv05"]].rename(columns=place)
    write_labelled(women.drop(columns=["hiv03", "hiv05"]).join(wide, "caseid"), folder / "ir.dta")
    write_labelled(hiv, folder / "ar.dta")
    return ["--dhs", folder / "ir.dta", "--hiv", folder / "ar.dta"]


def convert_and_fit(sources: list[str | Path], folder: Path) -> st.Fit:
    panel, run = folder / "panel.csv", folder / "run"
    for arguments in (
        ["panel", *sources, "--out", panel],
        ["fit", SPECIFICATION, "--data", panel, "--out", run],
    ):
        subprocess.run([sys.executable, "-m", "structest", *arguments], check=True)
    return st.load(run)


def main(data: Path) -> None:
    women, births = data / "dhs_model_women.csv.gz", data / "dhs_model_births.csv"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        from_text = convert_and_fit(["--dhs", women, "--births", births], folder / "text")
        from_stata = convert_and_fit(stata_copy(women, births, folder), folder / "stata")
    pd.testing.assert_frame_equal(from_text.to_frame(), from_stata.to_frame(), rtol=1e-8)
    print("\nThe Stata copy gives the same estimates and standard errors.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
