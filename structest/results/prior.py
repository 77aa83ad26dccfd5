"""How much of a penalised estimate, or of a function of the estimates, comes from the prior."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from structest.core.model import TypeLabels
from structest.optimize.prior import Penalty

FROM_PRIOR = "rests on the prior"

MOST_SHARE, MOST_SHIFT = 0.15, 0.35
"""The mark goes to what has a larger share of its variance from the prior, or is moved by more
standard errors. With looser limits, a coefficient that is infinite without the prior has none."""

SHARES = "shares"


def prior_tables(
    definitions: pd.DataFrame, penalty: Penalty, labels: TypeLabels | None
) -> dict[str, pd.DataFrame]:
    """What a fit keeps of its prior: each parameter's, and its slope and curvature there."""
    names = definitions.index
    if labels is not None and labels.own:
        sets = {name: each[0].removesuffix("0") for each in labels.own for name in each}
        sets |= {name: SHARES for each in labels.odds for name in each}
        definitions = definitions.assign(by_type=[sets.get(name, "no") for name in names])
    return {
        "prior": definitions.assign(slope=penalty.gradient),
        "prior_information": pd.DataFrame(penalty.information, names, list(names)),
    }


def influence(
    tables: Mapping[str, pd.DataFrame], identified: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For functions with these `slopes`: the prior's share of the variance, and its pull.

    The pull is the first-order change, in standard errors, that the prior makes to the estimate.
    """
    loadings = np.nan_to_num(slopes) @ identified
    se = np.linalg.norm(loadings, axis=1)
    response = loadings @ identified.T / np.where(se > 0, se, 1.0)[:, None]
    share = np.sum(response @ tables["prior_information"].to_numpy() * response, axis=1)
    return share, -response @ tables["prior"]["slope"].to_numpy()


def _is_influenced(
    tables: Mapping[str, pd.DataFrame], identified: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    share, shift = influence(tables, identified, slopes)
    return (share > MOST_SHARE) | (np.abs(shift) > MOST_SHIFT)


def types_rest_on_prior(tables: Mapping[str, pd.DataFrame], identified: np.ndarray) -> bool:
    """Whether most parameters that differ by type do. Quite other types may then fit as well."""
    if "prior" not in tables or "by_type" not in tables["prior"]:
        return False
    own = np.eye(len(identified))[tables["prior"]["by_type"] != "no"]
    return 2 * _is_influenced(tables, identified, own).sum() > len(own)


def depends_on_types(
    sets: pd.Series, identified: np.ndarray, slopes: np.ndarray, most: float = MOST_SHARE
) -> np.ndarray:
    """The functions that single out some types, or owe much of their variance to the shares."""
    slopes = np.nan_to_num(slopes)
    loadings, shares = slopes @ identified, identified[sets == SHARES]
    explained = loadings @ np.linalg.pinv(shares) @ shares
    found = np.sum(explained**2, axis=1) > most * np.sum(loadings**2, axis=1)
    for name in set(sets) - {"no", SHARES}:
        used = slopes[:, sets == name] != 0
        found |= used.any(axis=1) & ~used.all(axis=1)
    return found


def rests_on_prior(
    tables: Mapping[str, pd.DataFrame], identified: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    if "prior" not in tables:
        return np.zeros(len(slopes), bool)
    found = _is_influenced(tables, identified, slopes)
    if types_rest_on_prior(tables, identified):
        found |= depends_on_types(tables["prior"]["by_type"], identified, slopes)
    return found
