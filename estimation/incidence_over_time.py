"""HIV incidence in Malawi over time, from four surveys' tables of prevalence, beside Spectrum's.

    python estimation/incidence_over_time.py FOLDER [--plot FILE]

FOLDER holds survey_indicators_national.csv, spectrum2024_adults_15_49.csv and
spectrum2024_by_age_sex.csv, which are extracts of the data in the mrc-ide/naomi repository.
Spectrum's figures are a model's output. Its treatment coverage and its population are inputs here.
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import structest as st

AGES, YEARS = range(15, 50), range(1995, 2017)
BY_AGE = "sex * (log(t) + t)"
# Few who were infected before 1995 lived to be tested, so risk is assumed level from 1985 to then.
BY_YEAR = "I(maximum(year - 1995, 0) / 10) + I(maximum(year - 2005, 0) / 10)"


def surveys(folder: Path) -> pd.DataFrame:
    """Prevalence by sex and five-year age group. The table's wider groups repeat these people."""
    rows = pd.read_csv(folder / "survey_indicators_national.csv")
    groups = [f"Y{age:03}_{age + 4:03}" for age in AGES[::5]]
    rows = rows[rows["age_group"].isin(groups)].query("indicator == 'prevalence' and sex != 'both'")
    rows = rows.rename(columns={"estimate": "prevalence", "std_error": "se"})
    rows["year"] = rows["survey_mid_calendar_quarter"].str[2:6].astype(int)
    rows["age"] = rows["age_group"].str.replace(r"Y0(..)_0(..)", r"\1-\2", regex=True)
    return rows[["sex", "age", "year", "prevalence", "se"]]


def run(folder: Path) -> tuple[st.Fit, pd.DataFrame]:
    spectrum = pd.read_csv(folder / "spectrum2024_adults_15_49.csv", index_col="year")
    # An assumption: treatment averts the same share of the infected's deaths as it covers.
    treated = (spectrum.loc[2003:2016, "art_coverage"] / 100).to_dict()
    formula = f"{BY_AGE} + {BY_YEAR}"
    model = st.Incidence(formula, year="year", first_year=1985, deaths_averted=treated)
    fit = st.minimum_distance(model, surveys(folder))

    people = pd.read_csv(folder / "spectrum2024_by_age_sex.csv").query(
        "age in @AGES and year in @YEARS"
    )
    people = people.set_index(["sex", "year", "age"]).sort_index()
    at_risk = (people["population"] - people["hiv_positive"]).to_numpy().reshape(2, len(YEARS), -1)

    def per_1000(params: dict[str, float]) -> object:
        by_sex = model.outcomes(params, fit.data, by="sex")["incidence"]
        adults = by_sex[:, YEARS[0] - model.first_year :, AGES[0] - model.first_age :]
        return 1000 * (adults * at_risk).sum(axis=(0, 2)) / at_risk.sum(axis=(0, 2))

    path = st.delta_method(fit, per_1000).set_axis(pd.Index(YEARS, name="year"))
    return fit, path[["estimate", "lower", "upper"]].assign(spectrum=10 * spectrum["incidence"])


def plot(fit: st.Fit, path: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7, 3.8), dpi=120, layout="constrained")
    axis, found = figure.subplots(), fit.statistics
    axis.plot(path["estimate"], label="From the surveys' tables, with a 95% band")
    axis.fill_between(path.index, path["lower"], path["upper"], alpha=0.2)
    axis.plot(path["spectrum"], "--", label="Spectrum 2024")
    title = f"HIV incidence at 15–49, Malawi (J = {found['j']:.0f} on {found['j_df']:.0f} df)"
    axis.set(title=title, ylabel="Infections a year per 1,000 uninfected", ylim=0)
    axis.legend(frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plot", type=Path, help="An image file to write.")
    arguments = parser.parse_args()
    fit, path = run(arguments.folder)
    print(fit.summary(), path.round(1), sep="\n\n")
    if arguments.plot:
        plot(fit, path).savefig(arguments.plot)
