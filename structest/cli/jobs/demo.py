"""`structest demo`."""

from itertools import count
from pathlib import Path

import pandas as pd

from structest.cli.jobs.fit import REPORT_FILE, estimate, output_files, write_results
from structest.cli.specification import ParameterChoices, Specification
from structest.core.files import refuse_to_overwrite, write_atomically
from structest.models.papers.fertility import example
from structest.models.papers.fertility.model import Fertility
from structest.reports import tables
from structest.results.summary import text_table

SCENARIOS = ["no_hiv", "no_transmission", "corrected_beliefs", "test_at_25+full_trust"]
SURVEY_FILE = "simulated_survey.csv"


def run_demo(out: Path | None, women: int, seed: int, overwrite: bool) -> None:
    out = out or next(path for n in count(1) if not (path := Path(f"runs/demo{n}")).exists())
    refuse_to_overwrite([*output_files(out), out / SURVEY_FILE], overwrite)
    model = Fertility(**example.SETTINGS)
    print(f"Simulating a survey of {women:,} women of two unobserved types ...", flush=True)
    write_atomically(
        out / SURVEY_FILE, model.simulate(example.TRUTH, women, seed=seed).to_csv(index=False)
    )

    print("Estimating by penalised maximum likelihood, from default starts ...", flush=True)
    spec = Specification(
        parameters=ParameterChoices(fixed=example.FIXED), estimator={"penalty": "weak"}
    )
    fit = estimate(spec, model, model.read(out / SURVEY_FILE), out)
    fit.require_result()

    print("Running the policies ...", flush=True)
    effects = fit.counterfactual(SCENARIOS)
    note = "The survey is simulated, from made-up parameters."
    write_results(fit, out, overwrite, effects, title="structest demonstration", note=note)
    print(f"\nPolicies, per woman over her life\n\n{tables.table(effects)}")
    print(f"\nThe report is {out / REPORT_FILE}")

    table = fit.to_frame().assign(true=pd.Series(example.TRUTH))
    covered = table["true"].between(table["lower"], table["upper"])
    table["95% interval"] = covered.map({True: "covers", False: "misses"}).where(table["se"] > 0)
    print(
        f"\nEstimates beside the true values (simulated data; log-likelihood {fit.loglik:,.2f})\n"
    )
    print(
        text_table(
            table[["true", "estimate", "se", "95% interval", "status"]].fillna({"95% interval": ""})
        )
    )
