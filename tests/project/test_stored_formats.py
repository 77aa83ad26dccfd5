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
