"""`structest replicate`."""

from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from textwrap import fill

from structest.core.errors import check_choice
from structest.core.files import refuse_to_overwrite, write_atomically
from structest.models.common.comparison import headline, score
from structest.results.summary import text_table

# Each paper's tables, and its figures, so that all can be checked before the long work starts.
PAPERS = {
    "fertility": ("outcomes", "beliefs"),
    "uganda": (
        "yearly_run decomposition sensitivity",
        "mixing prevalence yearly_run decomposition",
    ),
    "mortality": (
        "death_probabilities risk_factors life_table ledermann correspondence inertia",
        "death_probabilities differentials risk_factors life_table correspondence",
    ),
    "newlyweds": ("weddings contrasts prevalence fertility", "weddings contrasts life_course"),
    "epidemic": (
        "outcomes places seasons projection sensitivity",
        "outcomes_schedule outcomes_search places sensitivity projection",
    ),
}


def run_replicate(name: str, out: Path, overwrite: bool) -> None:
    """Each paper has `replicate` in its `replication`, and `reports.NAME.replication_figures`.

    The `CAVEAT` beside `replicate` names the readings that it chose, which no one row can show,
    and says what it means to turn the mechanism off.
    """
    check_choice("paper", name, PAPERS)
    usual = _files(out, *(titles.split() for titles in PAPERS[name]))
    refuse_to_overwrite(usual, overwrite)
    paper = import_module(f"structest.models.papers.{name}.replication")
    rows, tables = paper.replicate()
    comparison = score(rows)
    figures = import_module(f"structest.reports.{name}").replication_figures(comparison, tables)
    refuse_to_overwrite(_files(out, tables, figures), overwrite)
    for title, table in {"comparison": comparison.assign(caveat=paper.CAVEAT), **tables}.items():
        write_atomically(out / f"{title}.csv", table.to_csv(index=False))
    for title, figure in figures.items():
        figure.savefig(out / f"{title}.png")
    print(text_table(comparison.drop(columns="subject").set_index("table")))
    print(f"\n{headline(comparison)}\n\n{fill(paper.CAVEAT, 100)}")
    print(f"The computed figures rest on simulated populations. Saved in {out}")


def _files(out: Path, tables: Iterable[str], figures: Iterable[str]) -> list[Path]:
    names = ["comparison.csv", *(f"{t}.csv" for t in tables), *(f"{f}.png" for f in figures)]
    return [out / name for name in names]
