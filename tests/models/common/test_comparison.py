import math

import pytest

import structest as st
from structest.models.catalog import build_model
from structest.models.common.comparison import (
    Comparison,
    beside_mechanism_off,
    headline,
    score,
    tally,
    tolerance,
)


def test_a_tolerance_is_the_larger_of_a_share_and_the_papers_own_error():
    assert tolerance(-8.0, share=0.25, rounding=0.1, error=0.2) == 2
    assert tolerance(-0.4, share=0.25, rounding=0.1, error=0.2) == 0.5


@pytest.mark.parametrize(
    ("published", "computed", "allowed", "verdict"),
    [
        (-0.15, -0.14, 0.01, "met"),
        (-0.15, -0.13, 0.01, "missed"),
        (-0.15, math.nan, 0.01, "missed"),
        (7.06 - 7.07, -0.02, 0.01, "zero passes"),
        (7.06 - 7.07, 5.0, 0.01, "missed"),
        (-0.15, -0.15, math.nan, "shown"),
        (math.nan, -0.15, 0.01, "shown"),
    ],
)
def test_every_miss_counts_and_a_hit_counts_only_if_zero_would_miss(
    published, computed, allowed, verdict
):
    scored = score([Comparison("1", "effect", published, computed, allowed)])
    assert scored["verdict"].item() == verdict
    assert tally(scored) == (verdict == "met", verdict in ("met", "missed"))


def test_the_headline_counts_predicted_figures_alone():
    met = Comparison("1", "level", 5, 5, 1)
    others = [met._replace(role="calibrated"), met._replace(kind="claim", computed=0)]
    others += [met._replace(kind="other reading"), met._replace(published=0, computed=0)]
    assert headline(score([met, met._replace(computed=0), *others])).splitlines() == [
        "1 of 2 predicted figures are met (50.0%).",
        "Calibrated figures: 1 of 1 met.",
        "Qualitative claims: 0 of 1 met.",
        "Figures under other readings: 1 of 1 met.",
        "Met but not counted, because zero would pass too: 1.",
    ]
    assert headline(score(others)).startswith("The paper has no predicted figures")


def test_the_headline_leads_with_the_subject_and_scores_the_mechanism_off():
    effect = Comparison("1", "effect", 2, 2, 0.5, subject="effects")
    rows = [Comparison("1", "level", 5, 5, 1), effect]
    assert headline(score(beside_mechanism_off(rows, [effect._replace(computed=0)]))) == (
        "1 of 1 effects are met (100.0%). With the mechanism off, 0 of 1 are.\n"
        "2 of 2 predicted figures are met (100.0%). With the mechanism off, 1 of 2 are."
    )


@pytest.mark.parametrize(
    ("model", "name", "reading"),
    [
        (st.Uganda(), "yearly_exposure", "history"),
        (st.Mortality(), "aids_scaling", "gap"),
        (st.Newlyweds(), "spouse_gap", "median"),
        (st.Newlyweds(), "last_affair", "boyfriend"),
    ],
)
def test_a_reading_is_stored(model, name, reading):
    other = model.replace(**{name: reading})
    assert build_model(other.specification()) == other != model
