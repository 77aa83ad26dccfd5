from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import structest as st
from structest.cli.specification import read_specification
from structest.models.catalog import build_model

SPECIFICATION = Path(__file__).parents[3] / "models" / "dhs.toml"
CODES = {
    "v024": {k: f"region {k}" for k in range(1, 5)},
    "v025": {1: "urban", 2: "rural"},
    "v106": {0: "no education", 1: "primary", 2: "secondary", 3: "higher"},
    "v190": dict(enumerate(["poorest", "poorer", "middle", "richer", "richest"], 1)),
    "v501": {0: "never in union", 1: "married", 2: "living with partner", 3: "widowed"}
    | {4: "divorced", 5: "no longer living together/separated"},
    "v503": {1: "once", 2: "more than once", 9: "missing"},
    "v505": {0: "no other wives", 98: "don't know", 99: "missing"},
    "hiv03": {0: "hiv negative", 1: "hiv  positive"},
    "b5": {0: "no", 1: "yes"},
}


@pytest.fixture(scope="module")
def sample(outside):
    """The model files' first 20 clusters."""
    women = pd.read_csv(outside("dhs_model_women.csv.gz")).query("v001 <= 20")
    births = pd.read_csv(outside("dhs_model_births.csv"))
    return women, births[births["caseid"].isin(women["caseid"])]


@pytest.fixture(scope="module")
def panel(sample):
    return st.panel_from_dhs(*sample)


def in_codes(frame):
    coded = frame.copy()
    for name in set(CODES) & set(frame):
        codes = {label: str(code) for code, label in CODES[name].items()}
        coded[name] = pd.to_numeric(frame[name].replace(codes))
    return coded


def as_shipped(women, births):
    """The women's file with wide birth columns, and the HIV file, which also holds a man."""
    women, births = in_codes(women), in_codes(births)
    wide = births.pivot(index="caseid", columns="bidx")[["b3", "b5", "b7"]].astype(float)
    wide.columns = [f"{stem}_{index:02}" for stem, index in wide.columns]
    place = {"v001": "hivclust", "v002": "hivnumb", "v003": "hivline"}
    hiv = women.dropna(subset="hiv03")[[*place, "hiv03", "hiv05"]].rename(columns=place)
    hiv = pd.concat([hiv, hiv.head(1).assign(hivline=77)]).sample(frac=1, random_state=0)
    return women.drop(columns=["hiv03", "hiv05"]).join(wide, "caseid"), hiv


def test_the_model_files_from_the_command_to_the_model(outside, command, tmp_path):
    women, out = outside("dhs_model_women.csv.gz"), tmp_path / "panel.csv"
    births = outside("dhs_model_births.csv")
    status, printed = command("panel", "--dhs", women, "--births", births, "--out", out)
    assert status == 0
    assert round(float(printed.split("Total fertility rate:")[1].split()[0]), 1) == 4.7

    spec = read_specification(SPECIFICATION)
    units = build_model(spec.model).read(out, **spec.read_options).units
    raw = pd.read_csv(women, index_col="caseid").loc[units.ids]
    np.testing.assert_allclose(units.weights, raw["hiv05"] / 1e6)
    np.testing.assert_array_equal(units.clusters, raw["v021"])
    np.testing.assert_array_equal(units.strata, raw["v022"])
    tests = units.frame.dropna(subset="hiv_test").set_index("woman")
    np.testing.assert_array_equal(tests["age"], raw["v012"][raw["hiv03"].notna()])
    assert list(tests["hiv_test"]) == [text.split()[1] for text in raw["hiv03"].dropna()]
    assert not tests["test_seen"].any()
    assert sum(s.rows for s in units.flow[2:] if s.reason.startswith("births")) == 23_666


@pytest.mark.parametrize("ending", ["dta", "sav", "csv"])
def test_files_as_shipped_give_the_same_panel(ending, sample, panel, tmp_path):
    paths = [tmp_path / f"{name}.{ending}" for name in ("women", "hiv")]
    for frame, path in zip(as_shipped(*sample), paths, strict=True):
        labels = {n: CODES[n.split("_")[0]] for n in frame if n.split("_")[0] in CODES}
        if ending == "dta":
            pyreadstat.write_dta(frame, path, variable_value_labels=labels)
        elif ending == "sav":
            names = {name: name.upper().replace("_", "$") for name in frame}
            labels = {names[name]: each for name, each in labels.items()}
            pyreadstat.write_sav(frame.rename(columns=names), path, variable_value_labels=labels)
        else:
            frame.to_csv(path, index=False)
    shipped = st.panel_from_dhs(paths[0], hiv=paths[1])
    assert shipped.to_csv() == panel.to_csv()
    rates = [each.attrs["conversion"]["total_fertility_rate"] for each in (shipped, panel)]
    assert rates[0] == pytest.approx(rates[1])


def test_births_merge_on_cluster_household_and_line(sample, panel):
    women, births = sample
    placed = births.merge(women[["caseid", "v001", "v002", "v003"]]).drop(columns="caseid")
    assert st.panel_from_dhs(women, placed).to_csv() == panel.to_csv()


def test_the_design_comes_with_the_panel_unless_turned_off(panel):
    model = build_model(read_specification(SPECIFICATION).model)
    units = model.read(panel).units
    assert len(set(units.clusters)) == 20 and units.weights.std() > 0 and units.strata is not None
    assert model.read(panel, weights="").units.weights is None
    with pytest.raises(st.DataError, match='"weight"'):
        model.read(panel.drop(columns="weight"))


def test_the_hiv_weight_goes_with_the_tested_women(sample):
    tested = st.panel_from_dhs(*sample, weights="hiv", covariates=["v130"]).groupby("woman").last()
    raw = sample[0].set_index("caseid").loc[tested.index]
    assert tested["hiv_test"].notna().all()
    np.testing.assert_allclose(tested["weight"], raw["hiv05"] / 1e6)
    assert list(tested["v130"]) == list(raw["v130"])


def test_wrong_or_incomplete_files_are_refused(sample):
    women, births = sample
    wide, hiv = as_shipped(women, births)
    for files, cause in [
        ((women,), "Give the births file as well"),
        ((births.merge(women),), "lacks the childless women"),
        ((women, births.iloc[1:]), "woman 1-1-2: v201 is 6, but 5 births are listed"),
        ((women.replace({"v106": {"primary": "some"}}), births), "no standard DHS answer"),
        ((wide, None, pd.concat([hiv, hiv.head(1)])), "repeat an earlier row"),
        ((wide, None, hiv.assign(hivclust=hiv["hivclust"] + 900)), "no cluster, household"),
    ]:
        with pytest.raises(st.DataError, match=cause):
            st.panel_from_dhs(*files)
