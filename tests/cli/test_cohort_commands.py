import pandas as pd
import pytest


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
