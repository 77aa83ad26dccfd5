import pytest

from structest.models.common.comparison import score, tally, without_mechanism
from structest.models.papers.fertility.replication import replicate
from structest.reports.fertility import replication_figures

pytestmark = pytest.mark.slow


def test_the_replication_meets_the_paper():
    rows, tables = replicate()
    scored = score(rows)
    computed = scored.query("kind == 'figure'").set_index(["table", "quantity"])["computed"]
    assert computed["15A", "births, all"] == pytest.approx(7.07, rel=0.01)
    assert computed["15B-A", "births, all"] == pytest.approx(0.15, rel=0.25)
    assert computed["15C-A", "child_deaths, all"] == pytest.approx(-0.11, rel=0.25)
    after_test = computed["Section 6", "births after a positive test, E-A, type 3"]
    assert after_test == pytest.approx(-0.39, rel=0.25)
    assert tally(scored)[0] >= 45 > tally(scored, kind="default reading")[0] >= 42
    assert len(replication_figures(scored, tables)) == 1
    scored = without_mechanism(scored)
    met, counted = tally(scored[scored["table"].str.endswith("-A")])
    assert met == 0 and counted > 20
    met, counted = tally(scored)
    assert met / counted < 0.4
