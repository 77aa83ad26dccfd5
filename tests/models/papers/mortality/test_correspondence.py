import mca
import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.models.papers.mortality.correspondence import correspondence_analysis
from structest.reports.mortality import correspondence_figure

QUESTIONS = ["curable", "seems_healthy", "knows_test", "avoids"]
AXES = ["axis_1", "axis_2", "axis_3"]


@pytest.fixture(scope="module")
def answers():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(300, 1)) + rng.normal(size=(300, 4))
    labels = np.array(["no", "unsure", "yes"])[np.digitize(scores, [-0.5, 0.8])]
    return pd.DataFrame(labels, columns=QUESTIONS).assign(weight=rng.integers(0, 4, 300))


def test_it_matches_the_mca_package(answers):
    ours = correspondence_analysis(answers, QUESTIONS, axes=3)
    indicators = pd.get_dummies(answers[QUESTIONS], dtype=float)
    theirs = mca.MCA(indicators, ncols=4, benzecri=False)
    np.testing.assert_allclose(ours.inertia["eigenvalue"], theirs.L, rtol=0, atol=1e-10)
    places = ours.categories[AXES].to_numpy()
    signs = np.sign((places * theirs.fs_c(N=3)).sum(axis=0))
    np.testing.assert_allclose(places, signs * theirs.fs_c(N=3), rtol=0, atol=1e-10)
    np.testing.assert_allclose(ours.people, signs * theirs.fs_r(N=3), rtol=0, atol=1e-10)
    contributions = ours.categories.filter(like="contribution")
    np.testing.assert_allclose(contributions, theirs.Q[:3].T ** 2, rtol=0, atol=1e-10)
    corrected = mca.MCA(indicators, ncols=4).E[:8]
    np.testing.assert_allclose(ours.inertia["benzecri_share"], corrected / corrected.sum())


def test_weights_act_as_repeated_rows(answers):
    weighted = correspondence_analysis(answers, QUESTIONS, weights="weight")
    repeated = correspondence_analysis(
        answers.loc[answers.index.repeat(answers["weight"])], QUESTIONS
    )
    pd.testing.assert_frame_equal(weighted.categories, repeated.categories)


def test_a_supplementary_copy_lands_on_its_original(answers):
    copied = answers.assign(copy=answers["curable"])
    found = correspondence_analysis(copied, QUESTIONS, supplementary=["copy"], axes=3)
    np.testing.assert_allclose(
        found.categories.loc["copy", AXES], found.categories.loc["curable", AXES]
    )
    assert len(correspondence_figure(found).axes[0].texts) == 15


def test_empty_answers_are_a_category(answers, tmp_path):
    coded = answers.assign(
        avoids=(answers["avoids"] == "yes").astype("Int64").mask(answers.index < 30)
    )
    coded.to_csv(tmp_path / "answers.csv", index=False)
    shares = correspondence_analysis(tmp_path / "answers.csv", QUESTIONS).categories["share"]
    assert list(shares["avoids"].index) == ["0", "1", "(missing)"]
    assert shares["avoids", "(missing)"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("change", "columns", "options", "message"),
    [
        ({}, ["curable"], {}, "two or more"),
        ({}, ["curable", "avoid"], {}, 'Did you mean "avoids"'),
        ({}, QUESTIONS, {"axes": 9}, "number of axes"),
        ({"curable": "no", "avoids": "no"}, ["curable", "avoids"], {}, "same answers"),
        ({"curable": range(300)}, QUESTIONS, {}, "300 different values"),
        ({"weight": -1}, QUESTIONS, {"weights": "weight"}, "0 or more"),
    ],
)
def test_bad_requests_name_their_cause(answers, change, columns, options, message):
    with pytest.raises(st.StructestError, match=message):
        correspondence_analysis(answers.assign(**change), columns, **options)
