"""What differs between DHS surveys: their calendars, their strata, and their own numbering."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from structest.core.errors import DataError
from structest.data.dates import Calendar, months_to_gregorian
from structest.data.table import Table

CALENDAR_OF = {"ET": "ethiopian", "NP": "nepali", "AF": "afghan"}
_FIELDWORK_GAP = 18

# The surveys whose strata are not v022, by v000, as the DHS Program lists them (Assaf 2021).
_STRATA = {
    survey: columns
    for columns, surveys in {
        ("v023",): (
            "AL5 AM4 AZ5 BD5 BF3 BJ4 CI3 CM4 EG2 ET4 GA3 GH3 GN3 ID2 ID3 KE2 KE3 KK3 KM6 KY3 LB6 "
            "MB4 MD3 MD4 ML3 MW2 MZ3 NG3 NG4 NM4 PE5 SN2 TR3 TR4 TR6 TZ2 UG3 UZ3 ZM3 ZW3 ZW4"
        ),
        ("v024", "v025"): (
            "BD4 BJ3 BJ6 CD5 CF3 CG5 CO2 CO3 DR3 DR4 DR5 EG3 EG4 GH2 GY4 HT4 HT5 IA2 IA3 ID4 ID5 "
            "JO2 JO3 KM3 LS4 LS5 MA2 MD2 NG2 NI2 NI3 NM2 NM5 PE4 PH5 PK2 PY2 RW2 SN4 ST5 SZ5 TD4 "
            "TG3 TR5 TZ3 UA5 UG4 UG5 UG6 VNT YE2 ZA3 ZM2 ZM4 ZW ZW5"
        ),
        ("v023", "v025"): (
            "BD3 BF4 BO4 BR2 BR3 DR2 GH4 GN4 GU3 HN5 JO5 KE4 MA4 ML4 ML5 MW4 MZ4 NC3 NC4 NI5 NP4 "
            "NP5 NP6 PE2 PE3 PH2 PH3 PH4 PK5 PK6 RW4 RW6 TR2"
        ),
        ("v101", "v102"): (
            "BF2 BR BU CO DR EC EG ES GH GU ID KE LB LK MA ML MX OS PE SD SN TG TH TN TT UG"
        ),
    }.items()
    for survey in surveys.split()
}
_STRATA_BY_YEAR = {
    (survey, year): columns
    for survey, years, columns in (
        ("BD3", (1999, 2000), ("v023",)),
        ("BO3", (1993, 1994), ("v023", "v025")),
        ("CO4", (2000,), ("v023", "v025")),
        ("CO4", (2004, 2005), ("v024", "v025")),
        ("KH5", (2005, 2006), ("v024", "v025")),
        ("SN2", (1992, 1993), ("v024", "v025")),
    )
    for year in years
}
_OWN_VARIABLES = ("BO", "CM2", "CM3", "HT3", "KH4", "LB5", "NP3")


@dataclass
class Surveys:
    """For each woman: her survey's v000 and name, and the months that make its dates Gregorian."""

    code: pd.Series
    name: pd.Series
    shift: np.ndarray
    month: np.ndarray

    @property
    def appended(self) -> bool:
        return self.name.nunique() > 1

    def qualified(self, values: pd.Series) -> pd.Series:
        """Identifiers that differ between surveys, since each survey counts from 1."""
        return self.name + " " + values.astype("str") if self.appended else values

    def of_rows(self, table: Table) -> pd.Series | None:
        """The survey of each row of another recode, if its v000 or v008 tells."""
        for names in (("v000",), ("v000", "v008")):
            if all(map(table.has, names)):
                own, theirs = self.code, _codes(table)
                if "v008" in names:
                    own = own + pd.Series(self.month).astype("str")
                    theirs = theirs + pd.Series(table.number("v008")).astype("str")
                known = self.name.groupby(own)
                if known.nunique().max() == 1:
                    return theirs.map(known.first()).fillna("?").astype("str")
        return None


def _codes(table: Table) -> pd.Series:
    if not table.has("v000"):
        return pd.Series("", table.frame.index, dtype="str")
    return table.text("v000").fillna("").str.upper()


def find_surveys(
    table: Table, ids: pd.Series, month: np.ndarray, calendar: Calendar | None
) -> Surveys:
    """`month` is v008. One v000 can cover two surveys, which a long gap in interviews parts."""
    code = _codes(table)
    name, shift = code.copy(), np.zeros(len(code))
    for survey in code.unique():
        rows = (code == survey).to_numpy()
        months = np.unique(month[rows & ~np.isnan(month)])
        if not len(months):
            continue
        shift[rows] = _shift(table, rows, survey, float(np.nanmedian(month[rows])), calendar)
        starts = months[1:][np.diff(months) > _FIELDWORK_GAP]
        part = np.searchsorted(starts, np.nan_to_num(month[rows]), "right")
        # A few stray dates make no survey of their own, unless their women's numbers are reused.
        large = np.bincount(part).min() > max(0.02 * rows.sum(), 20)
        if len(starts) and (large or ids[rows].duplicated().any()):
            first = np.array([months[0], *starts])[part] + shift[rows]
            name[rows] = [f"{survey}-{1900 + (m - 1) // 12:.0f}".lstrip("-") for m in first]
    surveys = Surveys(code, name, shift, month)
    if surveys.appended:
        reason = f"{name.nunique()} surveys are appended; each keeps its own numbers and weights"
        table.note(np.ones(len(code)), reason)
    return surveys


def _shift(table: Table, rows: np.ndarray, code: str, month: float, given: Calendar | None) -> int:
    calendar = given or CALENDAR_OF.get(code[:2], "nepali" if month > 1800 else "gregorian")
    months = months_to_gregorian(calendar, month)
    if not given and (
        (calendar == "nepali" and 800 <= month < 1700) or (calendar == "afghan" and month > 1320)
    ):
        table.note(rows, f"the dates of {code} are in the Gregorian calendar already")
        return 0
    if months:
        moved = f"moved by {months} months from the {calendar.title()} calendar to the Gregorian"
        table.note(rows, f"dates are {moved}")
    return months


def design_columns(
    table: Table, surveys: Surveys, given: tuple[str, ...] | None
) -> dict[str, pd.Series]:
    """Each survey's clusters and strata. Where it leaves a column empty, the next stands in."""
    table.require(*given or ())
    clusters, strata = [], []
    for survey in surveys.name.unique():
        rows = (surveys.name == survey).to_numpy()
        cluster = _joined(table, _first_filled(table, rows, [("v021",), ("v001",)]), rows)
        code = surveys.code[rows].iloc[0]
        year = 1900 + (np.median(np.nan_to_num(surveys.month + surveys.shift)[rows]) - 1) // 12
        listed = given or _STRATA_BY_YEAR.get((code, int(year))) or _STRATA.get(code)
        names = _first_filled(table, rows, [listed or (), ("v022",), ("v023",), ("v024", "v025")])
        if given and names != given:
            raise DataError(table.source, [f"the strata's {' or '.join(given)} is empty."])
        stratum = _joined(table, names, rows) if names else pd.Series("all", cluster.index)
        sizes = cluster.groupby(stratum).nunique()
        told, cure = " by ".join(names) or "nothing", "check the survey's report, and set strata"
        if listed == names and not given:
            table.note(rows, f"the strata of {code} are {told}, as the DHS Program lists them")
        elif not given and (listed or code in _OWN_VARIABLES):
            table.note(rows, f"the strata of {code} may not be {told}, which is used; {cure}")
        elif not given and len(sizes) > 9 and (sizes <= 3).mean() > 0.9:
            table.note(rows, f"the strata, {told}, hold three clusters or fewer each; {cure}")
        clusters.append(cluster)
        strata.append(stratum if names or surveys.appended else None)
    design = {"cluster": clusters} | ({} if strata[0] is None else {"stratum": strata})
    return {role: surveys.qualified(pd.concat(each).sort_index()) for role, each in design.items()}


def _first_filled(
    table: Table, rows: np.ndarray, choices: list[tuple[str, ...]]
) -> tuple[str, ...]:
    for names in filter(None, choices):
        if all(table.has(name) and table.frame[name][rows].notna().any() for name in names):
            return names
    return ()


def _joined(table: Table, names: tuple[str, ...], rows: np.ndarray) -> pd.Series:
    if len(names) < 2:
        return table.finished(names[0] if names else "v001")[rows].convert_dtypes()
    joined, *others = (table.levels(name)[rows] for name in names)
    return joined.str.cat(others, " ")
