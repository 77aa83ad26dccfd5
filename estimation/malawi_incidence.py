"""HIV incidence among women in rural Malawi, from one round of tests in 2004.

    python estimation/malawi_incidence.py malawi_2004_hiv.csv [--out FOLDER]

The data are Thornton's (2008), from the scunning1975/mixtape repository. The study needs the
columns male, age, balaka, rumphi and hiv2004.
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import structest as st

DISTRICTS = {
    "Balaka": {"balaka": 1, "rumphi": 0},
    "Mchinji": {"balaka": 0, "rumphi": 0},
    "Rumphi": {"balaka": 0, "rumphi": 1},
}


def estimate(path: Path) -> st.Fit:
    # A result of -1 is an indeterminate test.
    women = pd.read_csv(path).query("male == 0 and 15 <= age <= 60 and hiv2004 in (0, 1)")
    return st.mle(st.Incidence("t + I(t**2) + balaka + rumphi", result="hiv2004"), women)


def plot(fit: st.Fit, curves: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10.4, 3.6), dpi=120, layout="constrained")
    axes = figure.subplots(1, 2)
    titles = {
        "incidence": "Infected in the year, of the uninfected",
        "prevalence": "Infected, of the living",
    }
    for axis, (outcome, title) in zip(axes, titles.items(), strict=True):
        for district in DISTRICTS:
            curve = curves.xs((district, outcome))
            axis.plot(curve["estimate"], label=district)
            axis.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.15)
        axis.set(title=title, xlabel="Age", ylabel=outcome.capitalize(), ylim=0)
        axis.yaxis.set_major_formatter(PercentFormatter(1))
    axes[0].legend(frameon=False)
    figure.suptitle(f"HIV among {fit.sample.size:,} women in rural Malawi, 2004, with 95% bands")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("malawi_incidence"))
    parser.add_argument("--overwrite", action="store_true")
    arguments = parser.parse_args()

    fit = estimate(arguments.data)
    print(fit.summary())
    for title, table in fit.model.diagnostics(fit.params, fit.data).items():
        print(f"\n{title}\n{table.round(3)}")
    curves = pd.concat(
        {name: fit.model.predict(fit, at=at) for name, at in DISTRICTS.items()}, names=["district"]
    )
    fit.save(arguments.out, data=False, overwrite=arguments.overwrite)
    curves.to_csv(arguments.out / "curves.csv")
    plot(fit, curves).savefig(arguments.out / "malawi_incidence.png")
    print(f"\nThe fit, the curves and their plot are in {arguments.out}")


if __name__ == "__main__":
    try:
        main()
    except (st.StructestError, OSError) as error:
        raise SystemExit(str(error)) from None
