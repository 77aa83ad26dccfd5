"""Births of US women in and out of marriage, from the 2002 National Survey of Family Growth.

    python estimation/nsfg_fertility.py FOLDER OUT

FOLDER holds 2002FemResp.dat.gz and 2002FemPreg.dat.gz with their dictionaries, as the National
Center for Health Statistics distributes them. OUT gets the panel, the fit and a report.
"""

import subprocess
import sys
from pathlib import Path

import structest as st

SPECIFICATION = Path(__file__).parent.parent / "models" / "nsfg.toml"
SCENARIOS = [
    st.Scenario("lower odds of marriage", parameters={"marriage": lambda odds: odds - 0.5}),
    st.Scenario("no separation", parameters={"separation": -30.0}),
]


def main(folder: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    panel, run = out / "panel.parquet", out / "run"
    files = ["--women", folder / "2002FemResp.dat.gz", "--births", folder / "2002FemPreg.dat.gz"]
    for arguments in (
        ["panel", "--spec", SPECIFICATION, *files, "--out", panel],
        ["fit", SPECIFICATION, "--data", panel, "--out", run],
    ):
        subprocess.run([sys.executable, "-m", "structest", *arguments], check=True)
    fit = st.load(run)
    counts = {step.reason: step.rows for step in fit.sample.flow}
    born = counts["live births in the rows that are left"]
    scored = counts["births scored as pregnancies"]
    twins = counts["births of a second twin; one pregnancy"]
    print(f"\nThe {scored:,} scored pregnancies gave {scored + twins:,} of the {born:,} babies.")
    print(f"That is {(scored + twins) / born:.1%}.")
    effects = fit.counterfactual(SCENARIOS, outcomes=["births", "child_deaths"])
    print(st.table(effects))
    st.report(fit, run / "report.html", scenarios=effects, overwrite=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
