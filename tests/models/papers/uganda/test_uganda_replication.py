import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.models.common.comparison import score, tally
from structest.models.papers.uganda.population import population
from structest.models.papers.uganda.replication import OFF, calibrate, compare


@pytest.fixture(scope="module")
def scores():
    data = st.Uganda().read(population(), weights="share")
    model, params, _ = calibrate(data)
    return lambda **changes: score(compare(model, params | changes, data))


def test_the_replication_meets_the_paper(scores):
    scored = scores()
    predicted = scored[scored["role"] == "predicted"].set_index(["table", "quantity"])["computed"]
    assert predicted["4", "women, total"] == pytest.approx(13.2, abs=3)
    assert predicted["4", "men, total"] == pytest.approx(10.9, abs=3)
    assert predicted["5", "abstinence, 20-24"] == pytest.approx(-1.3, rel=0.25)
    assert predicted["5", "condoms, 15-19"] == pytest.approx(-3.3, rel=0.25)
    assert predicted["5", "deaths, 15-19"] == pytest.approx(-2.6, rel=0.25)
    assert predicted["Section II"].item() == pytest.approx(66, rel=0.25)
    met, counted = tally(scored)
    assert met >= 25 and counted == 42


def test_a_model_in_which_no_cause_acts_fails_every_effect(scores):
    scored = scores(**OFF)
    met, counted = tally(scored[scored["table"].str.match("5|B1")])
    assert met == 0 and counted > 20
    assert tally(scored, None, "claim") == (0, 2)


@pytest.mark.slow
def test_the_command_saves_its_verdicts_and_its_caveat(command, tmp_path):
    status, printed = command("replicate", "uganda", "--out", tmp_path)
    assert status == 0, printed
    rows = pd.read_csv(tmp_path / "comparison.csv")
    assert list(rows)[:6] == ["table", "quantity", "published", "computed", "tolerance", "role"]
    assert "{} of {} predicted figures are met".format(*tally(rows)) in printed
    (caveat,) = rows["caveat"].unique()
    assert "yearly_exposure" in caveat and caveat in " ".join(printed.split())
    parts = pd.read_csv(tmp_path / "decomposition.csv")
    sums = parts.groupby(["method", "pregnant_age"])["estimate"].sum()
    np.testing.assert_allclose(sums["shapley"], sums["joint"])
    assert (parts["se"] > 0).all()
    assert (tmp_path / "decomposition.png").exists()
