import pandas as pd
import pytest

import structest as st

STUDY = """
import numpy as np
import pandas as pd
import structest as st
from study_inputs import RISE


def loglik(p, row):
    return -((row["y"] - p["mean"]) ** 2) / 2


class Simulating(st.Likelihood):
    def simulate(self, params, size, *, seed=0):
        return pd.DataFrame({"y": np.random.default_rng(seed).normal(params["mean"], 1, size)})


def figures(p):
    return {"north": p["mean"], "south": p["mean"]}


model = Simulating(loglik, {"mean": 0.0}, outcome=lambda p, row: {"y": p["mean"]})
policy = st.Scenario("raised", parameters={"mean": lambda mean: mean + RISE})
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # so that the command's change is undone
    (tmp_path / "study_inputs.py").write_text("RISE = 0.25\n")
    (tmp_path / "study.py").write_text(STUDY)
    return tmp_path / "study.py"


def test_a_users_file_is_simulated_fitted_and_run_again(command, study, tmp_path):
    own, rows, run = ("--model", f"{study}:model"), tmp_path / "rows.csv", tmp_path / "run"
    (tmp_path / "truth.toml").write_text("mean = 3.0\n")
    assert command("simulate", *own, "--params", tmp_path / "truth.toml", "--out", rows)[0] == 0
    assert command("fit", *own, "--data", rows, "--out", run)[0] == 0
    assert st.load(run).params["mean"] == pytest.approx(pd.read_csv(rows)["y"].mean())
    assert pd.read_csv(run / "counterfactuals.csv")["difference"].item() == pytest.approx(0.25)
    assert command("counterfactual", run, "raised+raised", *own, "--out", run / "two.csv")[0] == 0
    assert pd.read_csv(run / "two.csv")["difference"].item() == pytest.approx(0.5)

    assert "no table of fit" in (run / "report.html").read_text(encoding="utf-8")
    pd.DataFrame({"y": [4.0, 6.0] * 20}).to_csv(tmp_path / "new.csv", index=False)
    page = ("--validate", tmp_path / "new.csv", "--out", run / "new.html")
    assert command("report", run, *own, *page)[0] == 0
    assert "40 rows in new.csv" in (run / "new.html").read_text(encoding="utf-8")

    study.write_text(STUDY.replace("** 2) / 2", "** 2) / 3"))
    status, printed = command("counterfactual", run, *own)
    assert status == 1 and "log-likelihood" in printed
    study.write_text("raise RuntimeError('the file was run')")
    status, printed = command("counterfactual", run)
    assert status == 1 and "--model" in printed


def test_a_plain_function_is_fitted_to_published_figures(command, study, tmp_path):
    (tmp_path / "figures.csv").write_text("name,value\nsouth,2\nnorth,1\n")
    (tmp_path / "covariance.csv").write_text("name,north,south\nnorth,1,0\nsouth,0,3\n")
    (tmp_path / "spec.toml").write_text(
        '[data]\nfile = "figures.csv"\n[parameters]\nstart = { mean = 0.0 }\n'
        '[estimator]\nmethod = "minimum_distance"\ncovariance = "covariance.csv"\n'
    )
    arguments = tmp_path / "spec.toml", "--model", f"{study}:figures", "--out", tmp_path / "run"
    status, printed = command("fit", *arguments)
    assert status == 0 and "Warning" not in printed
    assert st.load(tmp_path / "run").params["mean"] == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("reference", "place"),
    [("{}", "FILE.py:NAME"), ("{}:modle", "modle"), ("no.py:m", "no.py"), ("{}:loglik", "start")],
)
def test_a_slip_in_the_flag_is_named(command, study, tmp_path, reference, place):
    status, printed = command("fit", "--model", reference.format(study), "--out", tmp_path / "run")
    assert status == 1 and place in printed
