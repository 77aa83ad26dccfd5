"""`structest replicate`."""

from importlib import import_module
from pathlib import Path
from textwrap import fill

from structest.core.errors import check_choice
from structest.core.files import refuse_to_overwrite, write_atomically
from structest.models.common.comparison import headline, score
from structest.results.summary import text_table

PAPERS = ("fertility", "uganda", "mortality", "newlyweds", "epidemic")


def run_replicate(name: str, out: Path, overwrite: bool) -> None:
    """Each paper has `replicate` in its `replication`, and `reports.NAME.replication_figures`.

    The `CAVEAT` beside `replicate` names the readings that it chose, which no one row can show,
    and says what it means to turn the mechanism off.
    """
    check_choice("paper", name, PAPERS)
    refuse_to_overwrite(out / "comparison.csv", overwrite)
    paper = import_module(f"structest.models.papers.{name}.replication")
    rows, tables = paper.replicate()
    comparison = score(rows)
    saved = comparison.assign(caveat=paper.CAVEAT)
    write_atomically(out / "comparison.csv", saved.to_csv(index=False))
    for title, table in tables.items():
        write_atomically(out / f"{title}.csv", table.to_csv(index=False))
    figures = import_module(f"structest.reports.{name}").replication_figures(comparison, tables)
    for title, figure in figures.items():
        figure.savefig(out / f"{title}.png")
    print(text_table(comparison.drop(columns="subject").set_index("table")))
    print(f"\n{headline(comparison)}\n\n{fill(paper.CAVEAT, 100)}")
    print(f"The computed figures rest on simulated populations. Saved in {out}")
