import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm
from statsmodels.discrete.discrete_model import Probit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import structest as st
from structest.models.catalog import build_model
from structest.models.common.comparison import score, tally
from structest.models.papers.mortality.replication import SEED, replicate
from structest.reports.mortality import death_probability_figure, replication_figures

MODEL = st.Mortality()
ANSWERS = ["partners", "spouse_only", "used_condom", "knows_someone"]


@pytest.fixture(scope="module")
def truth():
    return MODEL.published()


@pytest.fixture(scope="module")
def survey(truth):
    """As large as the paper's, so that it shares compiled code with the replication."""
    return MODEL.simulate(truth, 9998, seed=SEED)


@pytest.fixture(scope="module")
def data(survey):
    return MODEL.read(survey)


@pytest.fixture(scope="module")
def fit(data):
    return st.mle(MODEL, data, progress=False)


def regressors(people, equation, names):
    """An equation's columns, coded from the names of its coefficients."""
    education = people["education"].astype(str)
    if equation.startswith("women"):
        education = education.replace("higher_secondary", "lower_secondary")
    start = people["age"] // 5 * 5
    coded = people.assign(
        const=1,
        education=education,
        age_group=start.astype(str) + "-" + (start + 4).astype(str),
    )
    coded = pd.get_dummies(coded, columns=["education", "residence", "age_group", "partners"])
    own = [name for name in names if name.startswith(equation) and "_cut_" not in name]
    return pd.DataFrame({name: coded[name.removeprefix(f"{equation}_")] for name in own}).astype(
        float
    )


@pytest.mark.slow
def test_known_parameters_are_recovered(fit, truth):
    table = fit.to_frame()
    error = table["estimate"] - pd.Series(truth)[table.index]
    assert len(table) == 108
    assert (abs(error) < 3.5 * table["se"]).all()
    assert 0.001 < chi2.sf(error @ np.linalg.solve(fit.covariance(), error), len(table)) < 0.999


@pytest.mark.parametrize(
    ("equation", "column"),
    [
        ("men_condom", "used_condom"),
        ("men_knows", "knows_someone"),
        ("men_spouse_only", "spouse_only"),
        ("women_partners", "partners"),
        ("women_condom", "used_condom"),
        ("women_knows", "knows_someone"),
    ],
)
def test_the_probits_match_statsmodels(fit, survey, equation, column):
    sex = "female" if equation.startswith("women") else "male"
    people = survey[(survey["sex"] == sex) & survey[column].notna()]
    columns = regressors(people, equation, fit.params)
    theirs = Probit(people[column].astype(float), columns).fit(disp=False)
    ours = fit.to_frame("hessian").loc[columns.columns]
    np.testing.assert_allclose(ours["estimate"], theirs.params, atol=1e-5)
    np.testing.assert_allclose(ours["se"], theirs.bse, rtol=1e-4)


def test_the_ordered_probit_is_at_the_maximum_of_statsmodels(fit, survey):
    men = survey[survey["sex"] == "male"]
    columns = regressors(men, "men_partners", fit.params)
    cuts = [fit.params[f"men_partners_cut_{k}"] for k in range(1, 5)]
    point = np.r_[pd.Series(fit.params)[columns.columns], cuts[0], np.log(np.diff(cuts))]
    theirs = OrderedModel(men["partners"].astype(int), columns)
    assert np.abs(theirs.score(point)).max() < 0.01
    assert np.abs(theirs.score(point + 0.01)).max() > 1


def test_risk_factors_follow_the_paper_s_equations(truth, survey, data):
    men = survey[survey["sex"] == "male"]
    single = men.assign(ever_married=0)

    def index(people, equation):
        columns = regressors(people, equation, truth)
        columns = columns.drop(columns=columns.filter(regex=r"_partners_\d$").columns)
        return (columns @ pd.Series(truth)[columns.columns]).to_numpy()

    def chances(people):
        cuts = [-np.inf, *(truth[f"men_partners_cut_{k}"] for k in range(1, 5)), np.inf]
        return np.diff(norm.cdf(cuts - index(people, "men_partners")[:, None]))

    partners, beta = chances(men) @ np.arange(5), 0.1 * norm.sf(index(single, "men_condom"))
    expected = {
        "P1": partners * beta * 0.068,
        "P2": chances(single) @ np.arange(5) * beta * 0.068,
        "P3": (partners - 0.95 * men["ever_married"] * chances(men)[:, 1]) * beta * 0.068,
        "P4": partners * beta * norm.cdf(index(men, "men_knows")),
    }
    for name, values in MODEL.risk_factors(truth, data).items():
        np.testing.assert_allclose(np.asarray(values)[: len(men)], expected[name], rtol=1e-10)


@pytest.mark.parametrize("risk", ["P1", "P2", "P3", "P4"])
def test_groups_average_to_the_life_table_at_every_age(truth, survey, risk):
    weight = np.random.default_rng(0).integers(0, 5, len(survey))
    weighted = MODEL.read(survey.assign(weight=weight), weights="weight")
    keys = ["sex", "age", "education"]
    cells = MODEL.death_probabilities(truth, weighted, by=keys, risk=risk, year=1994)
    mass = weighted.frame.groupby(keys)["weight"].sum()[cells.index]
    means = (cells["aids_deaths"] * mass).groupby(keys[:2]).sum() / mass.groupby(keys[:2]).sum()
    assert len(means) == 45 + 35
    assert cells["relative_risk"].std() > 0.03
    table = MODEL.life_table(1994)["aids_deaths"]
    np.testing.assert_allclose(means, [table[s, int(a)] for s, a in means.index], rtol=1e-12)


def test_scores_match_finite_differences(truth, data):
    names = MODEL.parameters(data).layout.free
    direction = np.random.default_rng(0).normal(size=len(names))

    def moved(step):
        values = {n: truth[n] + step * d for n, d in zip(names, direction.tolist(), strict=True)}
        return np.asarray(MODEL.loglik(values, data))

    exact = np.asarray(st.scores(MODEL, truth, data)) @ direction
    np.testing.assert_allclose(exact, (moved(1e-6) - moved(-1e-6)) / 2e-6, atol=1e-6)


def test_intervals_in_another_survey_match_finite_differences(fit, survey):
    other = MODEL.read(survey.drop(columns=[*ANSWERS, "id"]).sample(frac=1, random_state=0))
    options = {"by": "education+sex", "risk": "P4"}
    table = MODEL.death_probabilities(fit, other, **options)
    own = MODEL.death_probabilities(fit.params, fit.data, **options)
    np.testing.assert_allclose(table["aids_deaths"], own["aids_deaths"])
    cells, slopes = other.frame.groupby(["education", "sex"]).ngroup(), []
    model = MODEL.replace(risk="P4")
    for name, value in fit.params.items():
        up, down = (model.aids_deaths(fit.params | {name: value + s}, other) for s in (1e-6, -1e-6))
        slopes.append(np.bincount(cells, np.subtract(up, down)) / np.bincount(cells) / 2e-6)
    variance = np.diag(np.transpose(slopes) @ fit.covariance().to_numpy() @ np.array(slopes))
    np.testing.assert_allclose(table["se"], np.sqrt(variance), rtol=1e-5)
    assert [axis.get_title() for axis in death_probability_figure(table).axes] == ["Men", "Women"]
    with pytest.raises(st.SpecificationError, match="prediction only"):
        MODEL.loglik(fit.params, other)


def test_scenarios_keep_the_baseline_s_normalisation(fit, tmp_path):
    fit.save(tmp_path / "run", data=True)
    names = ["condoms", "one_partner", "primary_school"]
    table = st.load(tmp_path / "run").counterfactual(
        names, by="sex+age_group", outcomes="relative_risk", interval=None
    )
    level = table.set_index(["scenario", "sex", "age_group"])["level"].sort_index()
    assert level.isna().sum() == 2 * len(names)  # there are no women over 49
    np.testing.assert_allclose(level["condoms"].dropna(), 0.5)
    np.testing.assert_allclose(level["one_partner", "female"].dropna(), 1.0)
    assert (level["one_partner", "male"] < 0.9).all()
    assert (level["primary_school", "male"].iloc[-4:] > 1).all()
    with pytest.raises(st.SpecificationError, match="cannot change sex or age"):
        MODEL.outcomes(fit.params, fit.data, st.Scenario("older", covariates={"age": 30}))


def test_diagnostics_track_the_answers(fit):
    tables = MODEL.diagnostics(fit.params, fit.data)
    assert len(tables) == 7
    for table in tables.values():
        assert (table["observed"] - table["predicted"]).abs().median() < 0.03


def test_the_replication_meets_its_targets():
    rows, tables = replicate(population=9998)
    scored = score(rows)
    urban_men = scored[scored["table"] == "Table 6"].set_index("quantity")
    for quantity, figure in {
        "P1, 2002, 35-39: none": 0.777,
        "P4, 2002, 45-49: none": 0.607,
        "P4, 2002: primary over none, %": 141,
    }.items():
        assert urban_men.loc[quantity, "role"] == "predicted"
        assert urban_men.loc[quantity, "computed"] == pytest.approx(figure, rel=0.25)
    others = scored[scored["quantity"].str.endswith("other causes")]
    np.testing.assert_allclose(others["computed"], others["published"], rtol=0.06)
    oldest = scored[scored["quantity"].str.contains("(?:45-49|50-54|55-59): (?!other)")]
    # A twentieth of the command's population has noisier cells, so it meets fewer.
    for chosen, least in ((oldest, 0.4), (scored, 0.6)):
        met, counted = tally(chosen)
        assert met / counted > least
    assert len(replication_figures(scored, tables)) == 5


@pytest.mark.slow
def test_a_model_in_which_schooling_changes_no_behaviour_fails_the_replication(truth):
    alike = truth | {name: 0.0 for name in truth if "education" in name}
    scored = score(replicate(population=9998, params=alike)[0])
    met, counted = tally(scored[scored["quantity"].str.contains("over none")])
    assert met <= 2 and counted > 15  # age and marriage still differ by schooling
    met, counted = tally(scored)
    assert met / counted < 0.6


def test_the_specification_file_is_the_published_model():
    text = (Path(__file__).parents[4] / "models" / "mortality.toml").read_text()
    assert build_model(tomllib.loads(text)["model"]) == MODEL == build_model(MODEL.specification())


def test_faults_in_a_survey_are_listed_together(survey):
    faulty = survey.head(6).astype(object)
    faulty.loc[0, "education"] = "primry"
    faulty.loc[1, ["partners", "used_condom", "spouse_only"]] = 0, 1, None
    faulty.loc[2, ["partners", "spouse_only"]] = 2, 1
    faulty.loc[3, "household_size"] = None
    faulty.loc[4, "id"] = 1
    with pytest.raises(st.DataError) as caught:
        MODEL.read(faulty)
    causes = ['"primary"', "partners is 0", "needs one partner", "size is empty", "earlier row"]
    for problem, cause in zip(caught.value.problems, causes, strict=True):
        assert cause in problem


def test_the_sample_flow_counts_what_is_left_out(survey):
    people = survey.tail(5).astype(object).assign(household_head=None)
    people["age"], people["knows_someone"] = [3, 50, 49.9, 20, 20], [0, 0, 0, None, 1]
    flow = {step.reason: step.rows for step in MODEL.read(people).units.flow}
    assert flow["women outside ages 15-49"] == 2
    assert flow["knows_someone is empty: left out of that equation"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"used_condom": 0}, "used_condom, none has the value 1"),
        ({"partners": lambda people: people["partners"].clip(upper=3)}, "Lower most_partners"),
    ],
)
def test_answers_that_never_occur_are_named(survey, change, message):
    with pytest.raises(st.DataError, match=message):
        st.mle(MODEL, survey.assign(**change))


def test_a_level_that_nobody_has_gets_no_error(survey):
    with pytest.warns(st.IdentificationWarning, match="age_group_55-59"):
        fit = st.mle(MODEL, survey.assign(age=survey["age"].clip(upper=54)), progress=False)
    assert fit.status["men_partners_age_group_55-59"] == "not identified"
    with pytest.warns(st.IdentificationWarning, match="do not determine"):
        table = MODEL.death_probabilities(fit, survey, by="education+sex", risk="P4")
    assert table.loc[("none", "male"), "status"] == "not identified"
    assert table.xs("female", level="sex")["se"].gt(0).all()
    totals = MODEL.death_probabilities(fit, survey, by="sex", risk="P4")
    assert set(totals["status"]) == {"set by the life table"}
    assert not totals["se"].any()


def test_a_survey_without_a_base_level_is_refused(survey):
    model = st.Mortality(women={"covariates": "region"})
    women = survey.tail(300).assign(region=["east", "north", "west"] * 100)
    params = dict.fromkeys(model.parameters(model.read(women.drop(columns=ANSWERS))), 0.0)
    with pytest.raises(st.SpecificationError, match="no column for women_partners_region_north"):
        jax.eval_shape(model.risk_factors, params, model.read(women[women["region"] != "east"]))
