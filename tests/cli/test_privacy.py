"""Marked values are planted in a survey, and must reach no file that is written by default."""

import base64
import io
import os
import re
import subprocess
import sys
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import structest as st

# The first woman's own values, and the start of every name and identifier.
NUMBERS = {"latitude": 71.828182, "wealth": 0.3141592, "wt": 1.6180339}
TEXTS = ("Planted", "Hermitage", "77553300", "71.82", "0.3141592", "1.6180339")
SPECIFICATION = """
scenarios = ["baseline"]
[model]
name = "logit"
formula = "pregnant ~ age + wealth"
[data]
file = "panel.csv"
cluster = "woman"
weights = "wt"
on_missing = "drop"
"""
SCRIPT = """
import sys, jax.numpy as jnp, numpy as np, pandas as pd, structest as st
from structest.cli.app import app

def command(line):
    app(line.split(), standalone_mode=False)

carried = " ".join(f"--covariate {name}" for name in "name home latitude wealth wt".split())
command(f"panel --women women.dta --births births.csv --out panel.csv {carried}")
command("init women.dta --out women.toml")
command("init panel.csv --out panel.toml")
command("check panel.csv")
command("fit logit.toml --out run")
command("counterfactual run baseline --by home --out by_home.xlsx")
command("report run baseline --by name --out by_name.html")
command("report run baseline --by age --out faulty.html")

women = pd.read_stata("women.dta")
model = st.Mixture(st.Likelihood(
    lambda p, row: -0.5 * (row["marriage_age"] - p["mean"] - wealth[row["k"].astype(int)]) ** 2,
    {"mean": 19.0}), unit="woman")
wealth = jnp.asarray(women["wealth"].to_numpy())
fit = st.mle(model, women.assign(k=range(len(women))), weights="wt", checkpoint="search.json")
assert len(fit.posterior_types()) == len(women)
fit.save("mixture")
st.table(fit).save("mixture.csv")
st.bootstrap(fit, 2, checkpoint="bootstrap.json")

alone = st.SimulatedMoments(
    lambda p, row, key: {"all": p["m"], "her": p["m"] * (row["latitude"] > 70)}, {"m": 0.0},
    observed=lambda row: {"all": row["wealth"], "her": row["wealth"] * (row["latitude"] > 70)},
    smooth=True)
fit = st.msm(alone, "women.dta", draws=1, weighting="one-step", weight_matrix="identity")
assert np.isclose(fit.tables["moments"]["observed"]["her"] * len(women), women["wealth"][0])
assert st.load(fit.save("moments"), model=alone).tables["moments"]["gap"].notna().all()
st.report(fit, "moments.html")
"""


def plant(folder, size=60):
    random = np.random.default_rng(0)
    names = [f"Planted {k}" for k in range(size)]
    women = pd.DataFrame(
        {
            "woman": 7755330000.0 + np.arange(size),
            "marriage_age": random.choice([17, 22], size) + random.integers(0, 2, size),
            "interview_age": 30,
            "name": pd.Categorical(names, names),
            "home": ["Hermitage"] + ["Town"] * (size - 1),
        }
        | {name: [own, *random.uniform(0.5, 1, size - 1)] for name, own in NUMBERS.items()}
    )
    women.to_stata(folder / "women.dta", write_index=False)
    births = {"woman": women["woman"].astype(int), "mother_age": random.integers(24, 29, size)}
    pd.DataFrame(births).to_csv(folder / "births.csv", index=False)
    (folder / "logit.toml").write_text(SPECIFICATION)


def readings(content):
    """A file's bytes, and whatever is packed in them."""
    yield content
    with suppress(zlib.error):
        yield zlib.decompress(content)
    if content.startswith(b"PAR1"):
        yield pd.read_parquet(io.BytesIO(content)).to_csv().encode()
    if content.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        yield from map(archive.read, archive.namelist())
    for picture in re.findall(rb"base64,([\w+/=]+)", content):
        yield re.sub(rb'(d|x|y|transform)="[^"]*"', b"", base64.b64decode(picture))


def marks_in(file):
    marks = [text.encode() for text in TEXTS] + [np.float64(x).tobytes() for x in NUMBERS.values()]
    marks.append(repr(NUMBERS["wealth"] / 60)[:9].encode())  # her moment
    return [mark for mark in marks if any(mark in each for each in readings(file.read_bytes()))]


@pytest.mark.slow
def test_no_planted_value_is_written_by_default(tmp_path):
    plant(tmp_path)
    inputs = {*tmp_path.iterdir(), tmp_path / "panel.csv"}
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("STRUCTEST_", "JAX_"))}
    settings["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=settings, check=True)
    written = [file for file in tmp_path.rglob("*") if file.is_file() and file not in inputs]
    assert {"cache", "run", "mixture", "moments"} <= {
        f.relative_to(tmp_path).parts[0] for f in written
    }
    assert {file.name: marks for file in written if (marks := marks_in(file))} == {}
    assert len(marks_in(tmp_path / "panel.csv")) == len(TEXTS)
    data = st.Logit("pregnant ~ name").read(tmp_path / "panel.csv", on_missing="drop")
    assert list(data.frame["name"].cat.categories[:3]) == ["Planted 0", "Planted 1", "Planted 2"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant(tmp_path)
    Path("ages.toml").write_text(
        '[model]\nname = "poisson"\nformula = "mother_age ~ 1"\n[data]\nfile = "births.csv"'
    )
    return tmp_path


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("demo --out out", "simulated_survey.csv"),
        ("demo --out out", "report.html"),
        ("fit ages.toml --out out", "counterfactuals.csv"),
        ("replicate uganda --out out", "yearly_run.png"),
        ("panel --women women.dta --births births.csv --out out/p.csv", "p.csv.json"),
    ],
)
def test_a_users_file_stops_a_command_before_it_starts(line, name, project, command):
    mine = project / "out" / name
    mine.parent.mkdir()
    mine.write_text("a week of work")
    status, printed = command(*line.split())
    assert status == 1 and name in printed
    assert list(mine.parent.iterdir()) == [mine] and mine.read_text() == "a week of work"


def test_no_input_is_replaced_even_on_request(project, command):
    assert command(*["fit", "ages.toml", "--out", "run", "--keep-column", "woman"])[0] == 0
    assert set(pd.read_parquet(next(Path("run").glob("rows-*")))) == {"woman", "mother_age"}
    before = {file: file.read_bytes() for file in project.rglob("*.*")}
    for line in (
        "init births.csv --out run/../births.csv",
        "panel --women women.dta --births births.csv --out births.csv",
        "simulate --spec ages.toml --params run --out ages.toml",
        "simulate --spec ages.toml --params run --out run/result.json",
        "fit ages.toml --data run/summary.txt --out run",
        "counterfactual run --out births.csv",
        "report run --out births.csv",
        "report run --out run/result.json",
    ):
        status, printed = command(*line.split(), "--overwrite")
        assert status == 1 and "is an input" in printed, line
    with pytest.raises(st.StorageError, match="births.csv is an input"):
        st.table(st.load("run")).save("births.csv", overwrite=True)
    assert {file: file.read_bytes() for file in project.rglob("*.*")} == before
