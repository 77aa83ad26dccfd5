"""The files in format_1 were written by the first release. Never rewrite them."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import structest as st

STORED = Path(__file__).with_name("format_1")


def counts(params, row):
    return row["y"] * params["level"] - jnp.exp(params["level"])


def fit_counts(checkpoint, **options):
    return st.mle(
        counts, {"y": np.arange(40.0)}, start={"level": -3.0}, checkpoint=checkpoint, **options
    )


@pytest.fixture
def result(tmp_path):
    return Path(shutil.copytree(STORED / "result", tmp_path / "result"))


def test_a_result_opens_whole(result, tmp_path):
    fit, written = st.load(result), json.loads((result / "result.json").read_text())
    assert fit.loglik == written["loglik"] and fit.covariance_kind == "cluster"
    for kind in ("hessian", "opg", "sandwich", "cluster"):
        errors = {name: entry[f"se_{kind}"] for name, entry in written["parameters"].items()}
        np.testing.assert_allclose(
            fit.standard_errors(kind), np.array(list(errors.values()), float)
        )
    assert fit.posterior_types().shape == (fit.sample.size, 2)
    assert fit.data.units.digest == written["sample"]["digest"]
    weights = fit.data.units.weights / fit.data.units.weights.mean()
    assert float(weights @ fit.model.loglik(fit.params, fit.data)) == pytest.approx(
        fit.loglik, abs=1e-8
    )
    assert st.load(fit.save(tmp_path / "again")).summary() == fit.summary()


def retirement(interest=1.03):
    def budget(params, person, choice, saving, shock):
        return interest * saving + 0.5 + (choice == "work") * jnp.exp(1.5 + 0.3 * shock)

    return st.ConsumptionSaving(
        states={"worked": (0, 1)},
        choices=("rest", "work"),
        utility=lambda params, person, choice: -params["effort"] * (choice == "work"),
        transition=lambda params, person, choice: {"worked": int(choice == "work")},
        budget=budget,
        most_cash=60,
        risk_aversion=2.0,
        taste_scale=0.2,
        consumption_error=0.1,
        periods=4,
        discount="beta",
        start={"beta": 0.9, "effort": 0.3},
        initial=lambda random, size: {"cash": random.uniform(1, 15, size)},
    )


@pytest.mark.parametrize("method", ["mle", "msm"])
def test_a_fit_on_the_earlier_grid_of_cash_still_computes(method, tmp_path):
    """Of simulated people. A model with another rate of interest is still told apart."""
    fit = st.load(STORED / f"saving_{method}", model=retirement())
    again = st.load(fit.save(tmp_path / "again", data=True), model=retirement())
    assert len(fit.data) == len(again.data) == 60 and again.params == fit.params
    if method == "mle":
        assert 1e-5 < abs(fit.model.loglik(fit.params, fit.data).sum() - fit.loglik) < 0.01
    assert st.load(STORED / f"saving_{method}", model=retirement(1.04)).data is None


def test_a_checkpoint_resumes(tmp_path, capsys):
    fit = fit_counts(shutil.copy(STORED / "checkpoint.json", tmp_path), progress=True)
    assert "resuming after iteration 2" in capsys.readouterr().err
    assert fit.params["level"] == pytest.approx(np.log(19.5))


def test_a_truncated_or_newer_file_is_named(result, tmp_path):
    checkpoint = Path(shutil.copy(STORED / "checkpoint.json", tmp_path))
    for file, reopen in ((result / "result.json", st.load), (checkpoint, fit_counts)):
        text = file.read_text()
        file.write_text(json.dumps(json.loads(text) | {"format_version": 99}))
        with pytest.raises(st.StorageError, match="version 99.*Upgrade"):
            reopen(file)
        file.write_text(text[:-20])
        with pytest.raises(st.StorageError, match="truncated"):
            reopen(file)


def test_a_damaged_part_is_named(result):
    next(result.glob("rows-*")).write_bytes(b"PAR1")
    with pytest.raises(st.StorageError, match="rows-.*truncated"):
        st.load(result)


def test_a_result_is_not_overwritten_unasked(result):
    fit = st.load(result)
    with pytest.raises(st.StorageError, match="already exists"):
        fit.save(result)
    fit.save(result, data=False, overwrite=True)
    assert not list(result.glob("rows-*")) and st.load(result).data is None
    assert st.load(result, data=fit.data.frame).data.units.digest == fit.sample.digest
    with pytest.raises(st.StorageError, match="not the data"):
        st.load(result, data=fit.data.frame.iloc[1:])
