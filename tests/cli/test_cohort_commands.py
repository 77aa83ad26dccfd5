import re

import pandas as pd
import pytest

import structest as st
from docs.examples import ROOT, run_blocks

ROUNDS = pd.DataFrame(
    [
        (1, 2004, "interviewed", 25, 18, 0, 5, 2),
        (2, 2004, "interviewed", 30, 20, 1, 3, None),
        (1, 2006, "interviewed", 27, 18, -1, 7, 4),
        (2, 2006, "died", *[None] * 5),
    ],
    columns=["respid", "wave", "visit", "age", "age_married", "test", "kid1_age", "kid2_age"],
)


@pytest.mark.parametrize(
    "arguments",
    [
        ("panel", "--women", "a.csv", "--women=b.csv", "--out", "c.csv"),
        ("simulate", "--size", "5", "--women", "7", "--out", "c.csv"),
        ("report", "run", "--by", "region", "--by", "urban"),
    ],
)
def test_an_option_that_takes_one_value_is_refused_twice(arguments, command):
    status, printed = command(*arguments)
    assert status != 0
    assert f"{next(word for word in arguments if word.startswith('--'))} is given" in printed


def test_every_file_of_rounds_is_read(command, tmp_path):
    files = {
        "women": "woman,birth_year,marriage_age\n1,1980,18\n",
        "births": "woman,birth_year\n1,2001\n",
        "first": "woman,interview_date,hiv_test\n1,2004-07-15,negative\n",
        "second": "woman,interview_date,hiv_test\n1,2006-07-15,positive\n",
    }
    given = []
    for (name, text), flag in zip(files.items(), ("women", "births", *["rounds"] * 2), strict=True):
        (tmp_path / f"{name}.csv").write_text(text)
        given += [f"--{flag}", tmp_path / f"{name}.csv"]
    assert command("panel", *given, "--out", tmp_path / "panel.csv")[0] == 0
    tests = pd.read_csv(tmp_path / "panel.csv")["hiv_test"].dropna()
    assert tests.tolist() == ["negative", "positive"]


def _one_file_a_round(folder):
    for year, rows in ROUNDS.groupby("wave"):
        rows.drop(columns="wave").dropna(axis=1, how="all").to_csv(
            folder / f"r{year}.csv", index=False
        )
    return folder / "r2004.csv"


def _one_wide_file(folder):
    wide = ROUNDS.pivot(index="respid", columns="wave")
    wide.set_axis([f"{name}_{year}" for name, year in wide], axis=1).to_csv(folder / "wide.csv")
    return folder / "wide.csv"


def _one_long_file(folder):
    ROUNDS.to_csv(folder / "long.csv", index=False)
    return folder / "long.csv"


@pytest.mark.parametrize("write", [_one_file_a_round, _one_wide_file, _one_long_file])
def test_init_recognises_a_cohort(write, command, tmp_path):
    spec, out = tmp_path / "specs" / "cohort.toml", tmp_path / "panel.csv"
    assert command("init", write(tmp_path), "--out", spec)[0] == 0
    status, printed = command("panel", "--spec", spec, "--out", out)
    assert (status, "Attrition" in printed) == (0, True)
    panel = pd.read_csv(out)
    assert panel.query("pregnant == 1")[["woman", "age"]].to_numpy().tolist() == [
        [1, 19],
        [1, 22],
        [2, 26],
    ]
    assert panel.groupby("woman")["dead_by_age"].first().fillna(0).tolist() == [0, 32]
    assert panel["hiv_test"].count() == 2


@pytest.mark.slow
def test_the_tutorial_finds_its_true_values(command, tmp_path, monkeypatch):
    page = ROOT / "docs" / "tutorials" / "cohort.md"
    text = page.read_text(encoding="utf-8")
    list(run_blocks(page, tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cohort.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.S)[1])
    runs = [command(*line.split()) for line in re.findall(r"^structest (.*)", text, re.M)]
    print(*(printed for _, printed in runs), sep="\n")
    assert [status for status, _ in runs] == [0, 0, 0]
    assert "no_hiv" in runs[-1][1]
    table = st.load(tmp_path / "run").to_frame()
    for name, true in {"lambda5": 0.8, "actual": -4.4, "p_test": 0.5}.items():
        assert abs(table["estimate"][name] - true) < 3 * table["se"][name] < abs(true) / 2
