import jax
import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from lifelines.datasets import load_diabetes, load_rossi
from scipy import stats

import structest as st

ARREST = {"time": "week", "event": "arrest"}


@pytest.fixture(scope="module")
def rossi():
    """Weeks from prison to arrest. Every other man is made to enter late, to test that too."""
    men = load_rossi()[["week", "arrest", "fin", "age", "prio"]]
    men = men.assign(start=men.index % 2 * (men.index % 11))
    return men[men["week"] > men["start"]].reset_index(drop=True)


def person_weeks(men):
    weeks = men.loc[men.index.repeat(men["week"] - men["start"])]
    t = weeks["start"] + weeks.groupby(level=0).cumcount() + 1
    return weeks.assign(t=t, y=weeks["arrest"] * (t == weeks["week"])).reset_index(names="man")


def assert_matches(table, estimates, errors, rtol=1e-6):
    np.testing.assert_allclose(table[["estimate", "se"]].T, [estimates, errors], rtol=rtol)


def weibull_fitter():
    fitter = lifelines.WeibullAFTFitter()
    # Its default stops the search two digits short of what is compared here.
    fitter._scipy_fit_method = "BFGS"
    fitter._scipy_fit_options = {"gtol": 1e-7}  # rounding stops it short of 1e-8 on some processors
    return fitter


def assert_matches_lifelines(fit, theirs):
    """lifelines gives effects on the log of time, and the log of the shape."""
    names = [name.replace("Intercept", "const") for name in theirs.params_["lambda_"].index]
    ours = st.delta_method(
        fit,
        lambda p: jax.numpy.array(
            [*(-p[n] / p["shape"] for n in names), jax.numpy.log(p["shape"])]
        ),
        kind="hessian",
    )
    assert fit.loglik == pytest.approx(theirs.log_likelihood_, abs=1e-6)
    assert_matches(ours, theirs.params_, theirs.standard_errors_, rtol=1e-4)


def test_weibull_with_late_entry_matches_lifelines(rossi):
    fit = st.mle(st.Hazard("fin + age + prio", entry="start", **ARREST), rossi)
    theirs = weibull_fitter().fit(rossi, "week", "arrest", entry_col="start")
    assert_matches_lifelines(fit, theirs)
    curve = theirs.predict_survival_function(rossi.assign(fin=1), times=[10, 52]).mean(axis=1)
    ours = fit.model.predict(fit, [10, 52], at={"fin": 1})
    np.testing.assert_allclose(ours["estimate"], curve, rtol=1e-5)


def test_interval_censoring_matches_lifelines():
    patients = load_diabetes().assign(male=lambda data: 1 * (data.pop("gender") == "male"))
    patients = patients[["left", "right", "male"]].astype(float)
    patients.loc[::7, "right"] = np.inf
    fit = st.mle(st.Hazard("male", interval=("left", "right")), patients)
    theirs = weibull_fitter().fit_interval_censoring(patients, "left", "right")
    assert_matches_lifelines(fit, theirs)


def test_current_status_matches_a_complementary_log_log_regression(rossi):
    visit = 5 + rossi.index % 47
    seen = rossi.assign(visit=visit, y=rossi["arrest"] * (rossi["week"] <= visit))
    fit = st.mle(st.Hazard("fin + prio", time="visit", event="y", current_status=True), seen)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    theirs = smf.glm("y ~ fin + prio + np.log(visit)", seen, family=family).fit(method="newton")
    assert_matches(fit.to_frame("hessian"), theirs.params, theirs.bse)


@pytest.mark.parametrize("baseline", ["logit", "cloglog"])
def test_discrete_hazards_match_regressions_on_person_weeks(rossi, baseline):
    model = st.Hazard("fin + prio + log(t) + fin:t", baseline=baseline, entry="start", **ARREST)
    fit = st.mle(model, rossi)
    link = sm.families.links.Logit() if baseline == "logit" else sm.families.links.CLogLog()
    formula, family = "y ~ fin + prio + np.log(t) + fin:t", sm.families.Binomial(link)
    theirs = smf.glm(formula, person_weeks(rossi), family=family).fit(method="newton")
    assert fit.loglik == pytest.approx(theirs.llf)
    assert_matches(fit.to_frame("hessian"), theirs.params, theirs.bse)
    hazards = theirs.predict(pd.DataFrame({"fin": 1, "prio": 3, "t": np.arange(5, 31)}))
    ours = model.predict(fit, [30], at={"fin": 1, "prio": 3}, since=4)
    assert ours["estimate"].item() == pytest.approx((1 - hazards).prod())


@pytest.mark.parametrize("breaks", [(), (13, 26, 39)])
def test_constant_pieces_match_a_poisson_regression_on_person_weeks(rossi, breaks):
    baseline = "piecewise" if breaks else "exponential"
    model = st.Hazard("fin + age", baseline=baseline, breaks=breaks, entry="start", **ARREST)
    fit, weeks = st.mle(model, rossi), person_weeks(rossi)
    pieces = [f"I(1 * ({start} < t) * (t <= {start + 13}))" for start in breaks]
    theirs = smf.poisson(" + ".join(["y ~ fin + age", *pieces]), weeks).fit(disp=0)
    assert list(fit.params)[3:] == [f"t_{start}" for start in breaks]
    assert_matches(fit.to_frame("hessian"), theirs.params, theirs.bse)


VALUES = {"const": -1.0, "x": 0.4, "shape": 1.5, "shift_type1": 1.2, "prior_type1": -0.5}


def test_types_are_conditioned_on_lasting_until_entry():
    model = st.Hazard("x", interval=("low", "high"), entry="start", unit="id", types=2)
    rows = [(1, 1, 2, 2), (2, 0.5, 1, 3), (3, 2, 4, np.nan), (3, 1, 2, np.nan), (4, 0, 0, 1)]
    data = model.read(
        pd.DataFrame(rows, columns=["id", "start", "low", "high"]).assign(x=[1, 0, 1, 1, 2])
    )

    def mixed(function, time, x):
        scales = np.exp(-(-1.0 + 0.4 * x + np.array([0, 1.2])) / 1.5)
        shares = np.array([1, np.exp(-0.5)]) / (1 + np.exp(-0.5))
        return shares @ getattr(stats.weibull_min(1.5, scale=scales), function)(time)

    expected = [
        mixed("pdf", 2, 1) / mixed("sf", 1, 1),
        (mixed("sf", 1, 0) - mixed("sf", 3, 0)) / mixed("sf", 0.5, 0),
        mixed("sf", 4, 1) / mixed("sf", 1, 1),
        mixed("cdf", 1, 2),
    ]
    np.testing.assert_allclose(jax.jit(model.loglik)(VALUES, data), np.log(expected))
    curves = jax.jit(model.outcomes, static_argnames="by")(VALUES, data, by="x")["survival"]
    times = model.outcome_axes(data, by="x")["survival"]["time"]
    np.testing.assert_allclose(curves[2], [mixed("sf", time, 2) for time in times])


def test_types_are_recovered_from_simulated_repeated_spells():
    random, truth = np.random.default_rng(1), VALUES | {"shift_type1": -2.0}
    people = np.repeat(np.arange(500), 3)
    slow = (random.random(500) < 1 / (1 + np.exp(0.5)))[people]
    x = random.normal(size=1500)
    time = (random.exponential(size=1500) / np.exp(-1 + 0.4 * x - 2 * slow)) ** (1 / 1.5)
    spells = pd.DataFrame({"id": people, "x": x, "time": np.minimum(time, 9), "over": time < 9})
    fit = st.mle(st.Hazard("x", time="time", event="over", unit="id", types=2), spells)
    assert (abs(pd.Series(fit.params) - pd.Series(truth)) < 3 * fit.standard_errors()).all()
    assert np.mean((fit.posterior_types()["type1"] > 0.5) == slow[::3]) > 0.85


def test_a_period_with_no_event_is_named():
    model, rossi = st.Hazard("C(t)", baseline="logit", **ARREST), load_rossi()
    with pytest.warns(st.IdentificationWarning, match="estimate of t_29, t_41, t_51\\."):
        model.parameters(model.read(rossi))
    with pytest.warns(st.IdentificationWarning, match="fault is in its base level"):
        model.parameters(model.read(rossi[rossi["week"] > 1]))


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({}, {"arrest": 0}, "no row has an event"),
        ({}, {"week": 30}, "Weibull shape has no limit"),
        ({}, {"week": -1}, "line 2: week is"),
        ({}, {"week": 0}, "line 2: observation starts at 0"),
        ({"entry": "start"}, {"start": 60}, "starts at 60, but the row ends at 52"),
        ({"baseline": "logit"}, {"week": 2.5}, "whole number"),
        ({"baseline": "logit"}, {"week": 1e9}, "larger unit"),
        ({"baseline": "piecewise", "breaks": (20, 60)}, {}, "no row is at risk after 52"),
        ({"current_status": True}, {"arrest": 1}, "no row is seen free"),
        ({"baseline": "piecewise", "breaks": (20, 10)}, {}, "rising"),
        ({"breaks": (20,)}, {}, "go together"),
        ({"interval": ("start", "week")}, {}, "or else `interval"),
        ({"interval": ("week", "start"), "time": None, "event": None}, {}, "upper end is below"),
        ({"formula": "log(week)"}, {}, "week is the outcome"),
    ],
)
def test_faults_are_named(rossi, settings, changes, message):
    with pytest.raises(st.StructestError, match=message):
        st.mle(st.Hazard(**{"formula": "fin", **ARREST, **settings}), rossi.assign(**changes))
