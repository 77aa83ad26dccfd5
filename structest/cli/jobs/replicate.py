"""`structest replicate`."""

from importlib import import_module
from pathlib import Path
from textwrap import fill

import pandas as pd

from structest.core.errors import check_choice
from structest.core.files import refuse_to_overwrite, write_atomically
from structest.results.summary import text_table

PAPERS = ("fertility", "uganda", "mortality", "newlyweds", "epidemic")


def run_replicate(name: str, out: Path, overwrite: bool) -> None:
    """Each paper has `replicate` in its `replication`, and `reports.NAME.replication_figures`.

    A `CAVEAT` beside `replicate` names choices that the roles of single rows cannot show.
    """
    check_choice("paper", name, PAPERS)
    refuse_to_overwrite(out / "comparison.csv", overwrite)
    paper = import_module(f"structest.models.papers.{name}.replication")
    rows, tables = paper.replicate()
    comparison = pd.DataFrame(rows)
    write_atomically(out / "comparison.csv", comparison.to_csv(index=False))
    for title, table in tables.items():
        write_atomically(out / f"{title}.csv", table.to_csv(index=False))
    figures = import_module(f"structest.reports.{name}").replication_figures(comparison, tables)
    for title, figure in figures.items():
        figure.savefig(out / f"{title}.png")
    gap = (comparison["computed"] - comparison["published"]).abs()
    judged = comparison["tolerance"].notna() & comparison["published"].notna()
    outside = judged & ~(gap <= comparison["tolerance"])
    print(
        text_table(
            comparison.assign(**{"": outside.map({True: "outside", False: ""})}).set_index("table")
        )
    )
    print(
        f"\n{(judged & ~outside).sum()} of {judged.sum()} figures with a tolerance are within it."
    )
    if hasattr(paper, "CAVEAT"):
        print(fill(paper.CAVEAT, 100))
    print(f"The computed figures rest on simulated populations. Saved in {out}")
