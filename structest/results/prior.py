"""How much of a penalised estimate, or of a function of the estimates, comes from the prior."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from structest.optimize.prior import Penalty

FROM_PRIOR = "rests on the prior"

MOST_SHARE, MOST_SHIFT = 0.15, 0.35
"""The mark goes to what has a larger share of its variance from the prior, or is moved by more
standard errors. With looser limits, a coefficient that is infinite without the prior has none."""


def prior_tables(definitions: pd.DataFrame, penalty: Penalty) -> dict[str, pd.DataFrame]:
    """What a fit keeps of its prior: each parameter's, and its slope and curvature there."""
    names = definitions.index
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


def rests_on_prior(
    tables: Mapping[str, pd.DataFrame], identified: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    if "prior" not in tables:
        return np.zeros(len(slopes), bool)
    share, shift = influence(tables, identified, slopes)
    return (share > MOST_SHARE) | (np.abs(shift) > MOST_SHIFT)
