import json
import signal
import subprocess
import sys
import warnings
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import structest as st
from structest.estimators.mle.likelihood import Likelihood
from structest.inference.bootstrap import resampled_weights
from structest.results.identification import Identification
from structest.runtime.checkpoint import Checkpoint, Job
from tests.toys import TRUTH, Instrumented, Normal, Powers, TwoStage, instrumented_sample


def test_the_bootstrap_agrees_with_analytic_errors_and_compiles_nothing(fit, caplog):
    with jax.log_compiles():
        st.bootstrap(fit, 2)
        caplog.clear()
        result = st.bootstrap(fit, 300)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
    assert "Compiling" in caplog.text
    table, analytic = result.to_frame(), fit.to_frame("sandwich").drop("twin")
    assert_allclose(table.se, analytic.se, rtol=0.12)
    assert (abs(table.lower - analytic.lower) < 0.5 * analytic.se).all()
    assert_allclose(result.fit.standard_errors().dropna(), table.se)
    assert result.to_frame(lambda p: 2 * p["b"]).se[0] == pytest.approx(2 * table.se["b"])


def test_a_cluster_bootstrap_of_gmm_agrees_with_clustered_errors():
    fit = st.gmm(TwoStage(), instrumented_sample(), cluster="village")
    assert fit.standard_errors()["one"] > 1.5 * fit.standard_errors("sandwich")["one"]
    assert_allclose(st.bootstrap(fit, 200).to_frame().se, fit.standard_errors(), rtol=0.15)


def test_a_bootstrap_of_msm_includes_the_noise_of_the_simulation():
    fit = st.msm(Powers(), Normal().simulate(TRUTH, 2000, seed=1), draws=1)
    assert_allclose(st.bootstrap(fit, 200).to_frame().se, fit.standard_errors(), rtol=0.15)


def test_whole_clusters_are_drawn_within_their_strata(survey):
    stratum, cluster = np.arange(400) // 100, np.arange(400) // 10 % 10
    units = Normal().read(survey, cluster=cluster, strata=stratum).units
    weights = pd.Series(resampled_weights(units, np.random.default_rng(0)))
    assert (weights.groupby([stratum, cluster]).nunique() == 1).all() and weights.nunique() > 2
    assert_allclose(weights.groupby(stratum).sum(), 100)


def test_a_resample_without_a_rare_group_gives_no_value_for_it():
    frame = instrumented_sample().assign(rare=lambda f: 1.0 * (f.index < 2))
    names = ("one", "w", "rare")
    fit = st.gmm(Instrumented(instruments=names, regressors=names), frame)
    counts = st.bootstrap(fit, 40).to_frame().replicates
    assert counts["w"] == 40 and 25 < counts["rare"] < 40


class Unreliable(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(2)
        self.submitted = []

    def submit(self, task, number):
        self.submitted.append(number)
        return super().submit(task if number != 3 else lambda _: 1 / 0, number)


def test_a_failed_replicate_is_recorded_and_a_checkpoint_resumes(fit, tmp_path):
    whole, path = st.bootstrap(fit, 10), tmp_path / "bootstrap.json"
    with Unreliable() as pool, pytest.warns(st.ConvergenceWarning, match="1 of 6"):
        part = st.bootstrap(fit, 6, executor=pool, checkpoint=path)
    assert part.failures == {3: "ZeroDivisionError: division by zero"}
    assert part.replicates.equals(whole.replicates.loc[[0, 1, 2, 4, 5]])
    with Unreliable() as pool, pytest.warns(st.ConvergenceWarning):
        st.bootstrap(fit, 8, executor=pool, checkpoint=path)
    assert pool.submitted == [3, 6, 7]
    assert st.bootstrap(fit, 10, checkpoint=path).replicates.equals(whole.replicates)
    with pytest.raises(st.StorageError, match="another job"):
        st.bootstrap(fit, 10, checkpoint=path, seed=1)


def test_replicates_lost_with_their_workers_give_no_errors(fit, tmp_path):
    def die(number):
        raise BrokenExecutor

    class Dying(ThreadPoolExecutor):
        def submit(self, task, number):
            return super().submit(task if number < 8 else die, number)

    with Dying() as pool, pytest.raises(st.EstimationError, match="2 of 10"):
        st.bootstrap(fit, 10, executor=pool, checkpoint=tmp_path / "boot.json")
    with Unreliable() as pool:
        st.bootstrap(fit, 10, executor=pool, checkpoint=tmp_path / "boot.json")
    assert pool.submitted == [8, 9]


def test_a_study_on_threads_leaves_the_warnings_as_they_were():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        st.monte_carlo(Normal(), TRUTH, 400, samples=12, executor=pool)
    assert warnings.filters == before


def test_replicates_are_added_to_a_checkpoint_and_a_cut_line_is_run_again(fit, tmp_path):
    path = tmp_path / "bootstrap.json"
    st.bootstrap(fit, 3, checkpoint=path)
    early = path.read_bytes()
    saved = Checkpoint(tmp_path / "other.json")
    saved.set("replicate 0", [0.0])
    with saved.path.open() as reader:  # a rewrite would leave it reading the old file
        saved.set("replicate 1", [1.0])
        assert len(reader.readlines()) == 2
    path.write_bytes(early[:-9])
    assert st.bootstrap(fit, 4, checkpoint=path).replicates.equals(st.bootstrap(fit, 4).replicates)


def test_a_checkpoint_that_cannot_be_replaced_is_added_to(tmp_path, monkeypatch):
    def held_open(*paths):
        raise PermissionError(13, "Access is denied")

    saved = Checkpoint(tmp_path / "checkpoint.json")
    saved.set("search", 1)
    monkeypatch.setattr(Path, "replace", held_open)
    saved.set("search", 2)
    assert Checkpoint(saved.path).get("search") == 2


@pytest.mark.parametrize("job", ["mle", "gmm", "monte carlo"])
def test_a_checkpoint_is_refused_after_a_function_is_edited(job, tmp_path):
    def run(slope):
        def error(params, row):
            return row["y"] - slope * params["m"]

        def simulate(params, size, seed=0):
            return {"y": np.random.default_rng(seed).normal(2, 1, size)}

        model = st.Likelihood(lambda p, row: -(error(p, row) ** 2), {"m": 0.0})
        options = {"checkpoint": tmp_path / "job.json"}
        if job == "monte carlo":
            return st.monte_carlo(model, {"m": 2.0}, 9, samples=2, simulate=simulate, **options)
        if job == "gmm":
            return st.gmm(error, simulate({}, 9), start={"m": 0.0}, **options)
        return st.mle(model, simulate({}, 9), **options)

    run(1.0), run(1.0)
    with pytest.raises(st.StorageError, match="job.json.*no longer"):
        run(1.1)


def test_a_new_setting_at_its_default_leaves_the_key_alone():
    class Later(st.Poisson):
        added: bool = False

    def keys(model):
        options = dict.fromkeys(("starts", "em_steps", "seed", "priors"), 0)
        return [Job("mle", st.Mixture(model), options).key(version) for version in (1, 2)]

    assert keys(st.Poisson("y ~ x")) == keys(Later("y ~ x", added=False))
    assert not set(keys(Later("y ~ x"))) & set(keys(Later("y ~ x", added=True)))


def test_a_bootstrap_on_a_local_dask_cluster_matches_the_serial_one(fit):
    from distributed import Client, LocalCluster

    on_loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **on_loopback) as cluster,
        Client(cluster) as client,
    ):
        spread = st.bootstrap(fit, 12, executor=client.get_executor())
    assert not spread.failures
    assert_allclose(spread.replicates, st.bootstrap(fit, 12).replicates, rtol=0, atol=1e-12)


KILLED = """
import os, signal, sys
import structest as st
from structest.runtime.checkpoint import Checkpoint
from tests.toys import TRUTH, Normal, Powers

save = Checkpoint.set

def save_then_die(self, name, value):
    save(self, name, value)
    if name == "search" and len(value["history"]) == 3:
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.set = save_then_die
method, model = (st.mle, Normal()) if sys.argv[1] == "mle" else (st.gmm, Powers())
method(model, Normal().simulate(TRUTH, 400, seed=3), start={"a": 9.0}, checkpoint=sys.argv[2])
"""


@pytest.mark.parametrize(("method", "model"), [("mle", Normal()), ("gmm", Powers())])
def test_a_process_killed_midway_resumes_to_the_same_optimum(
    method, model, survey, tmp_path, capsys
):
    path, root = tmp_path / "checkpoint.json", Path(__file__).parents[2]
    ended = subprocess.run([sys.executable, "-c", KILLED, method, path], cwd=root, timeout=300)
    assert ended.returncode == -signal.SIGKILL
    midway = json.loads(path.read_text())["entries"]["search"]
    estimator = getattr(st, method)
    whole = estimator(model, survey, start={"a": 9.0})
    resumed = estimator(model, survey, start={"a": 9.0}, checkpoint=path, progress=True)
    assert "resuming" in capsys.readouterr().err
    assert np.abs(midway["x"] - whole.free_vector).max() > 0.1
    assert resumed.convergence.history[:2] == tuple(midway["history"][:2])
    assert_allclose(resumed.free_vector, whole.free_vector, rtol=0, atol=1e-7)


def test_monte_carlo_intervals_cover_the_truth():
    study = st.monte_carlo(Normal(), TRUTH, 400, samples=150)
    table = study.summary()
    assert list(table.truth) == [1.0, 0.5, 2.0] and (table.intervals == 150).all()
    assert table.coverage.between(0.9, 0.99).all()
    assert_allclose(table.se, table.sd, rtol=0.2)


def test_monte_carlo_sees_a_wrong_model_and_records_failures(tmp_path):
    def simulate(params, size, seed):
        survey = Normal().simulate(params, size, seed=seed)
        return survey.assign(y=survey.y + 1 if seed % 4 else np.nan)

    options = {"samples": 12, "simulate": simulate, "checkpoint": tmp_path / "study.json"}
    with pytest.warns(st.ConvergenceWarning, match="not finite"):
        study, again = (st.monte_carlo(Normal(), TRUTH, 400, **options) for _ in range(2))
    assert 0 < len(study.failures) == 12 - study.summary().intervals["a"]
    assert study.summary().coverage["a"] == 0 and again.estimates.equals(study.estimates)


@pytest.mark.parametrize(
    ("statistic", "name"),
    [
        (lambda fit: fit.counterfactual("more_x", outcomes="mean"), "more_x, mean"),
        (lambda fit: st.delta_method(fit, lambda p: {"slope": p["b"]}), "slope"),
    ],
)
def test_monte_carlo_follows_a_function_of_the_fit(statistic, name):
    table = st.monte_carlo(Normal(), TRUTH, 400, samples=3, statistic=statistic).summary()
    assert_allclose(table.loc[name], table.loc["b"])


def test_the_profile_of_sigma_has_its_closed_form(fit):
    def excess(sigma):
        ratio = (fit.params["sigma"] / sigma) ** 2
        return 400 * (ratio - 1 - np.log(ratio)) - stats.chi2.ppf(0.95, 1)

    profile, best = st.profile_likelihood(fit, "sigma", [3.0]), fit.params["sigma"]
    limits = [optimize.brentq(excess, best, end) for end in (1.0, 3.0)]
    assert [profile.lower, profile.upper] == pytest.approx(limits, abs=1e-4)
    assert profile.table.statistic[3.0] == pytest.approx(excess(3.0) + stats.chi2.ppf(0.95, 1))


def test_the_profile_of_an_unidentified_parameter_has_no_limits(flat_fit):
    profile = st.profile_likelihood(flat_fit, "twin")
    assert (profile.lower, profile.upper) == (-np.inf, np.inf)


def test_a_profile_gives_an_upper_limit_when_there_are_no_events():
    def loglik(params, unit):
        return jnp.log(jnp.where(unit["y"] > 0, params["p"], 1 - params["p"]))

    with pytest.warns(st.IdentificationWarning):
        fit = st.mle(
            loglik, pd.DataFrame({"y": np.zeros(100)}), start={"p": 0.2}, bounds={"p": (0, 1)}
        )
    profile = st.profile_likelihood(fit, "p")
    assert (profile.lower, profile.upper) == pytest.approx((0, 1 - np.exp(-3.8415 / 200)), abs=1e-5)


def test_a_study_that_can_only_fail_stops_early():
    with pytest.raises(st.EstimationError, match=r'first 10 replicates.*Did you mean "sigma"'):
        st.monte_carlo(Normal(), TRUTH, 400, fixed="sigam")


def test_a_replicate_starts_from_the_fits_curvature(monkeypatch):
    """The variance is misspecified, so the scores alone mislead the search."""
    rows = pd.DataFrame(np.random.default_rng(0).normal(0, [0.2, 1, 5], (200, 3)), columns=[*"abc"])
    model = st.Likelihood(
        lambda p, row: -sum((row[n] - p[n] - p["a"]) ** 2 for n in "abc"), dict.fromkeys("abc", 0)
    )
    fit, points, evaluate = st.mle(model, rows), [], Likelihood.point
    monkeypatch.setattr(Likelihood, "point", lambda *both: points.append(1) or evaluate(*both))
    informed, used = st.bootstrap(fit, 10).to_frame(), len(points)
    monkeypatch.setattr(Identification, "_curvature", None)
    assert_allclose(st.bootstrap(fit, 10).to_frame().se, informed.se, rtol=1e-3)
    assert 2 * used < len(points) - used
