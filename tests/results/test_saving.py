import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.core import files
from structest.results.design import sampling_units
from structest.results.storage import folder

MODEL = st.Poisson("births ~ schooling")
SCHOOL = st.Scenario("school", covariates={"schooling": 8})


def women(size=120):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "births": random.poisson(3, size),
            "schooling": random.integers(0, 12, size),
            "village": np.arange(size) // 6,
            "wt": random.uniform(0.5, 2, size).round(3),
            "region": np.arange(size) % 2,
            "name": [f"Madeup {k}" for k in range(size)],
        }
    )


@pytest.fixture(scope="module")
def clustered():
    return st.mle(MODEL, women(), weights="wt", cluster="village")


def assert_same_effects(loaded, fit):
    columns = ["level", "difference", "difference_se"]
    pd.testing.assert_frame_equal(*(f.counterfactual(SCHOOL)[columns] for f in (loaded, fit)))


def test_a_fit_finds_its_file_again_and_reads_it_as_before(tmp_path, monkeypatch):
    theirs = women().rename(columns={"schooling": "s"})
    theirs.loc[:5, "s"], theirs.loc[6, "s"] = 88, 99
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    theirs.to_csv("women.csv", index=False)
    options = {"rename": {"s": "schooling"}, "recode": {"schooling": {88: None}}}
    data = MODEL.read("women.csv", on_missing="drop", far_codes="keep", **options)
    fit = st.mle(MODEL, data, cluster="village")
    fit.save("runs/first"), fit.save("runs/copy", data=True)
    monkeypatch.chdir(tmp_path)
    moved = Path(shutil.move("project", "moved"))
    theirs.drop(columns="name").to_csv(moved / "women.csv", index=False)
    loaded = st.load(moved / "runs/first")
    assert_same_effects(loaded, fit)
    assert len(loaded.counterfactual(SCHOOL, by="region")) == 2
    theirs.assign(births=theirs["births"] + 1).to_csv(moved / "women.csv", index=False)
    with pytest.raises(st.SpecificationError, match="women.csv no longer.*data="):
        st.load(moved / "runs/first").counterfactual(SCHOOL)
    (moved / "women.csv").unlink()
    alone, copy = st.load(moved / "runs/first"), st.load(moved / "runs/copy")
    assert alone.to_frame().equals(fit.to_frame())
    with pytest.raises(st.SpecificationError, match="women.csv.*gone.*data="):
        alone.counterfactual(SCHOOL)
    assert_same_effects(copy, fit)
    assert_same_effects(st.load(alone.save(tmp_path / "again"), data=theirs), fit)
    for each in (loaded, copy):  # the first village has lost all its rows, and still counts
        assert len(sampling_units(each.data.units).clusters) == 20 and len(each.data) == 114
        assert each.data.units.design_columns == {"clusters": "village"}


def test_a_copy_holds_only_what_is_used_or_named_and_is_private(clustered, tmp_path):
    run = clustered.save(tmp_path, data="Region")
    (rows,) = run.glob("rows-*")
    assert set(pd.read_parquet(rows)) == {"births", "schooling", "village", "wt", "region"}
    if os.name == "posix":
        assert {file.stat().st_mode & 0o77 for file in (rows, *run.glob("design-*"))} == {0}
    assert_same_effects(st.load(run), clustered)
    with pytest.raises(st.SpecificationError, match="regoin"):
        clustered.save(run, data=["regoin"], overwrite=True)
    clustered.save(run, overwrite=True)
    assert not [*run.glob("rows-*"), *run.glob("design-*")]


def test_a_design_given_as_arrays_is_found_in_a_column_or_asked_for(tmp_path):
    rows = women()
    fit = st.mle(MODEL, rows, weights=rows["wt"], cluster=rows["village"].to_numpy())
    assert_same_effects(st.load(fit.save(tmp_path / "a"), data=rows), fit)
    fit = st.mle(MODEL, rows, weights=rows["wt"] ** 2)
    with pytest.raises(st.StorageError, match="weights.*with_design"):
        st.load(fit.save(tmp_path / "b"), data=rows)
    given = MODEL.read(rows).with_design(rows["wt"] ** 2)
    assert_same_effects(st.load(tmp_path / "b", data=given), fit)
    assert_same_effects(st.load(fit.save(tmp_path / "c", data=True)), fit)


def test_a_default_save_does_not_grow_with_the_sample(clustered, tmp_path):
    large = st.mle(MODEL, women(50_000), weights="wt", cluster="village")
    small, big = (
        sum(file.stat().st_size for file in fit.save(tmp_path / name).iterdir())
        for name, fit in (("small", clustered), ("big", large))
    )
    assert big < 1.05 * small


@pytest.mark.parametrize("estimator", [st.mle, st.gmm])
def test_another_model_opens_the_tables_and_computes_nothing(estimator, tmp_path):
    def model(shift):
        def outcome(params, row):
            return params["m"]

        if estimator is st.gmm:
            return st.Moments(lambda p, r: r["y"] - p["m"] - shift, {"m": 0.0}, outcome=outcome)
        return st.Likelihood(
            lambda p, r: -((r["y"] - p["m"] - shift) ** 2), {"m": 0.0}, outcome=outcome
        )

    fit = estimator(model(0.0), {"y": np.arange(9.0)})
    run = fit.save(tmp_path, data=True)
    assert st.load(run, model=fit.model).counterfactual()["level"][0] == pytest.approx(4)
    other = st.load(run, model=model(0.01))
    assert other.to_frame().equals(fit.to_frame())
    with pytest.raises(st.SpecificationError, match="is now"):
        other.counterfactual()


def test_a_failed_save_leaves_the_earlier_result_and_no_rows(clustered, tmp_path, monkeypatch):
    before = sorted(clustered.save(tmp_path).iterdir())

    def full_disk(path, *more):
        if path.name == "result.json":
            raise st.StorageError("No space left.")
        files.write_atomically(path, *more)

    with monkeypatch.context() as patch, pytest.raises(st.StorageError):
        patch.setattr(folder, "write_atomically", full_disk)
        clustered.save(tmp_path, data=True, overwrite=True)
    assert sorted(tmp_path.iterdir()) == before and st.load(tmp_path).params == clustered.params
    for left_by_a_kill in (f"rows-{'a' * 12}.parquet", f".rows-{'a' * 12}.parquet.{'b' * 32}"):
        (tmp_path / left_by_a_kill).touch()
    assert sorted(clustered.save(tmp_path, overwrite=True).iterdir()) == before


def test_of_simultaneous_saves_one_succeeds(clustered, tmp_path):
    gate = Barrier(4)

    def save(column):
        gate.wait()
        clustered.save(tmp_path, data=column)

    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(save, column) for column in ("name", "region", "wt", "village")]
    assert sum(isinstance(job.exception(), st.StorageError) for job in jobs) == 3
    assert sorted(tmp_path.iterdir()) == sorted(folder.result_files(tmp_path))
    assert st.load(tmp_path).data is not None


def test_as_on_windows_with_two_drives_and_a_file_held_open(tmp_path, monkeypatch):
    women().to_csv(tmp_path / "women.csv", index=False)
    fit, replace, refusals = st.mle(MODEL, tmp_path / "women.csv"), Path.replace, [0]

    def no_way(*paths):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    def held_open(self, target):
        if refusals and refusals.pop() == 0:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", no_way)
        patch.setattr(Path, "replace", held_open)
        run = fit.save(tmp_path / "run")
    stored = json.loads((run / "result.json").read_text())["origin"]["files"]["data"]
    assert not refusals and Path(stored).is_absolute() and len(st.load(run).data) == 120
