import re

import pandas as pd
import pytest

import structest as st
from structest.cli.specification import read_specification

SPECIFICATION = '# Skellefteå\n[model]\nname = "fertility"\ntypes = 2\n'


@pytest.fixture
def frame(reference):
    return pd.read_csv(reference / "small_panel.csv")


@pytest.fixture
def check(command, tmp_path):
    def run(frame):
        frame.to_csv(tmp_path / "panel.csv", index=False)
        return command("check", tmp_path / "panel.csv")

    return run


def digest(result):
    assert result[0] == 0, result[1]
    return re.search(r"digest (\w+)", result[1])[1]


def test_check_shows_birth_rates_by_age(check, frame):
    choices = frame.query("19 <= age <= 23")["pregnant"].dropna()
    line = rf"20-24 +{choices.sum():.0f} +{len(choices)} +{1000 * choices.mean():.0f}\n"
    assert re.search(line, check(frame)[1])


def test_the_digest_follows_the_values_alone(check, frame):
    alike = frame.assign(woman=frame["woman"].map("{:04}".format), remark="ok").iloc[::-1, ::-1]
    assert digest(check(alike)) == digest(check(frame))
    assert digest(check(frame.replace({"beans": {7: 8}}))) != digest(check(frame))


def test_check_takes_other_panels_and_other_tables(check, frame):
    status, printed = check(frame.drop(columns=["hiv_test", "beans"]).assign(region="Lund"))
    assert status == 0 and "would also need: hiv_test, beans" in printed and "Lund (105)" in printed
    status, printed = check(frame[["age", "region"]])
    assert status == 0 and "no woman-year panel" in printed
    frame.loc[0, "schooling"] = "primry"
    status, printed = check(frame)
    assert status == 1 and 'Did you mean "primary"?' in printed


@pytest.mark.parametrize(
    ("columns", "model"),
    [(slice(None), "fertility"), ([*range(8), 15], "fertility"), ([3, 1, 11], "linear")],
)
def test_a_starter_runs_as_it_stands(columns, model, frame, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.iloc[:, columns].rename(columns=str.title).to_csv("my data.csv", index=False)
    assert command("init", "my data.csv")[0] == 0
    status, printed = command("check", "my data.csv", "--spec", "my data.toml")
    assert status == 0 and f"model {model}" in printed
    assert "already exists" in command("init", "my data.csv")[1]


def test_a_starter_suggests_renames_and_missing_codes(frame, command, tmp_path):
    theirs = frame.fillna({"beans": 99}).rename(columns={"children": "n_children"})
    theirs.to_csv(tmp_path / "a.csv", index=False)
    command("init", tmp_path / "a.csv", "--out", tmp_path / "a.toml")
    text = (tmp_path / "a.toml").read_text()
    (tmp_path / "a.toml").write_text(re.sub("# (rename|missing) =", r"\1 =", text))
    assert command("check", tmp_path / "a.csv", "--spec", tmp_path / "a.toml")[0] == 0


@pytest.mark.parametrize("ending", ["csv", "tsv.gz", "parquet"])
def test_the_flow_passes_from_panel_to_the_next_command(ending, command, tmp_path):
    (tmp_path / "w.csv").write_text("id,marriage_age,interview_age\n1,18,30\n2,,20\n")
    (tmp_path / "b.csv").write_text("woman;mother_age\n1;20,5\n1;20,5\n")
    (tmp_path / "s.toml").write_text(
        '[panel]\nlast_choice_age = 25\nbirths = "b.csv"\n'
        'women = { file = "w.csv", rename = { id = "woman" } }\n'
    )
    out = tmp_path / f"panel.{ending}"
    arguments = ["panel", "--spec", tmp_path / "s.toml", "--out", out]
    assert command(*arguments)[0] == 0
    printed = command("check", out)[1]
    assert "second twin" in printed and "never married" in printed and "edited" not in printed
    assert "18 to 25" in printed
    assert "already exists" in command(*arguments)[1]
    if ending == "csv":
        pd.read_csv(out).head(3).to_csv(out, index=False)
        assert "was edited after its conversion" in command("check", out)[1]


def test_panel_says_which_files_it_needs(command, tmp_path):
    status, printed = command("panel", "--women", "w.csv", "--out", tmp_path / "panel.csv")
    assert status == 1 and "Give --women and --births" in printed


@pytest.mark.filterwarnings("ignore:.*Western European")
@pytest.mark.parametrize(
    "content",
    [
        *(SPECIFICATION.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")),
        SPECIFICATION.replace("\n", "\r").encode(),
        SPECIFICATION.replace(" =", "\u00a0=").encode(),
        f"```toml\n{SPECIFICATION}```".encode(),
    ],
)
def test_a_specification_saved_another_way(content, tmp_path):
    (tmp_path / "spec.toml").write_bytes(content)
    assert read_specification(tmp_path / "spec.toml").model == {"name": "fertility", "types": 2}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[modle]\ntypes = 2", 'Did you mean "model"?'),
        ("[model]\ntipes = 2", 'Did you mean "types"?'),
        ("[model]\ntypes = 1000", "less than or equal to"),
        ('[data]\nweigths = "w"', 'Did you mean "weights"?'),
        ("[parameters]\nfixed = { detla = 0.9 }", 'Did you mean "delta"?'),
        ("[model]\nlambda2 = \"I(__import__('os').getcwd())\"", "not allowed in a formula"),
        ("[model]\nhiv = False", "lower case"),
        ('[data]\nfile = "C:\\data\\x.csv"', "forward slashes"),
        ("format_version = 2", "Upgrade structest"),
        ("", "is empty"),
    ],
)
def test_a_faulty_specification_names_the_cause(content, cause, reference, command, tmp_path):
    (tmp_path / "spec.toml").write_text(content)
    panel = reference / "small_panel.csv"
    status, printed = command("check", panel, "--spec", tmp_path / "spec.toml")
    assert status == 1 and cause in printed


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(st.DataError, match="cannot be opened"):
        st.Fertility().read(tmp_path / "absent.csv")
