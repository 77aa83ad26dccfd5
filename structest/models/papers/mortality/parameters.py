"""The mortality model's parameters: their starts, and the paper's values."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from structest.core.dataset import Units
from structest.core.errors import DataError
from structest.core.parameters import Parameter
from structest.models.common.equation import find_equation
from structest.models.papers.mortality.equations import Equations
from structest.models.papers.mortality.population import draw_sex
from structest.models.papers.mortality.settings import MortalitySettings
from structest.models.papers.mortality.sources import published_figures, published_table
from structest.models.papers.mortality.survey import NOT_ASKED, People, build_arrays
from structest.models.standard.regression.separation import (
    check_ordered_separation,
    check_separation,
)

SPOUSE_ONLY_SHARE = 0.95
"""Assumed: of ever-married men with one partner, the share for whom she is their wife."""

_MEN_FOR_CUTS = 50_000
_COLUMNS = {"condom": "used_condom", "knows": "knows_someone"}
_CURES = {
    "partners": "Lower most_partners, if it is above 1.",
    "knows": "Set knows_someone = false to do without P4.",
    "spouse_only": 'Set spouse_only = "" to do without P3.',
}


def neutral_parameters(equations: Equations) -> Iterator[Parameter]:
    """The names alone, for when there are no answers to take starts and scales from."""
    for key, names in equations.names.items():
        yield from (Parameter(name, scale=1.0) for name in names)
        if key == "partners":
            yield from (
                Parameter(n, float(k), scale=1.0) for k, n in enumerate(equations.cut_names)
            )


def survey_parameters(equations: Equations, people: People, units: Units) -> Iterator[Parameter]:
    """Starts at the shares of each answer, once the answers are seen to allow an estimate."""
    counted = True if units.weights is None else units.weights[people.rows] > 0
    for key, names in equations.names.items():
        used = counted & (people.answers[key] != NOT_ASKED)
        answer = people.answers[key][used]
        matrix = equations.matrix(key, people, people.answers["partners"])[used]
        cuts = equations.cut_names if key == "partners" else []
        quantiles = ndtri(np.cumsum(_shares(equations, key, answer, units.source))[:-1]).tolist()
        if cuts:
            names, matrix = ("the cuts", *names), np.column_stack([np.ones(len(answer)), matrix])
        equation = find_equation(names, matrix)
        kept = equation.kept_names, matrix[:, equation.kept]
        if cuts:
            check_ordered_separation(cuts, kept[0][1:], kept[1][:, 1:], answer)
        else:
            check_separation(*kept, 2 * answer - 1, f"answers to {_COLUMNS.get(key, key)}")
        # A redundant column stays free: held at zero, it would pass for an estimate in another
        # survey, whereas a flat direction marks every prediction that rests on it.
        found = [replace(p, fixed=False) for p in equation.parameters(matrix, {})]
        constant, *slopes = found
        if not cuts:
            yield replace(constant, start=-quantiles[0])
        yield from slopes
        yield from (
            replace(constant, name=n, start=q) for n, q in zip(cuts, quantiles, strict=False)
        )


def _shares(equations: Equations, key: str, answer: np.ndarray, source: str) -> np.ndarray:
    top = equations.group.most_partners if key == "partners" else 1
    counts = np.bincount(answer, minlength=top + 1)
    for level in np.flatnonzero(counts == 0):
        more = " or more" if key == "partners" and level == top else ""
        problem = (
            f"among the {len(answer):,} {equations.sex} in the equation for "
            f"{_COLUMNS.get(key, key)}, none has the value {level}{more}, so it cannot be "
            f"estimated. {_CURES.get(key, '')}"
        )
        raise DataError(source, [problem.strip()])
    return counts / counts.sum()


@cache
def published_values() -> dict[str, float]:
    """Tables 1 to 3, with the cut points that give Table A3's shares in the stand-in population."""
    values = published_table("estimates").set_index("parameter")["estimate"].to_dict()
    model = MortalitySettings()
    men = draw_sex(model, "men", _MEN_FOR_CUTS, np.random.default_rng(0))
    arrays, labels = build_arrays(model, men, answered=False)
    equations = Equations(model, "men", labels["men"])
    slopes = [values[name] for name in equations.names["partners"]]
    index = equations.matrix("partners", arrays["men"], None) @ slopes
    shares = np.array(published_figures()["partners"]["shares"])
    for name, below in zip(equations.cut_names, np.cumsum(shares) / shares.sum(), strict=False):
        values[name] = brentq(lambda cut, s: ndtr(cut - index).mean() - s, -8, 8, args=(below,))
    return values | {"men_spouse_only_const": float(ndtri(SPOUSE_ONLY_SHARE))}
