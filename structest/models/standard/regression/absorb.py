"""Fixed effects that are swept out of the data, and not estimated one by one."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from structest.core.errors import EstimationError

_TOLERANCE = 1e-12


def group_codes(frame: pd.DataFrame, effect: str) -> np.ndarray:
    """Number the levels of a column, or of several joined by ":", from 0."""
    return frame.groupby(effect_columns(effect), observed=True, sort=False).ngroup().to_numpy()


def effect_columns(effect: str) -> list[str]:
    return [name.strip() for name in effect.split(":")]


def sweep(columns: np.ndarray, effects: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Each column's residual from weighted least squares on all the effects' dummies.

    Conjugate gradients run on the dummies' cross-products, which have a row for each level, so
    the data are passed over only twice. A column that the effects explain comes back as zeros.
    """
    rows = np.arange(len(columns))
    dummies = sparse.hstack(
        [sparse.csr_array((np.ones(len(rows)), (rows, codes))) for codes in effects], format="csr"
    )
    totals = weights @ dummies
    dummies = dummies @ sparse.diags_array(np.where(totals > 0, totals, 1.0) ** -0.5)
    weighted = (sparse.diags_array(weights) @ dummies).T.tocsr()
    cross, swept = weighted @ dummies, np.empty(columns.shape, order="F")

    def length(values: np.ndarray) -> float:
        return float(np.sqrt(weights @ values**2))

    for k, column in enumerate(columns.T):
        centred = column - np.average(column, weights=weights)
        aim = _TOLERANCE * length(centred)
        levels, failed = cg(cross, weighted @ centred, rtol=_TOLERANCE, atol=aim)
        if failed:
            raise EstimationError(
                "The fixed effects could not be swept out, because their groups are too weakly "
                "connected. Absorb fewer sets, or write the smallest as C(...) in the formula."
            )
        rest = centred - dummies @ levels
        lost = length(rest) <= 1e-7 * length(centred) + 1e-14 * length(column)
        swept[:, k] = 0.0 if lost else rest
    return swept


def count_effects(effects: Sequence[np.ndarray]) -> int:
    """The rank of the dummies: exact for one or two sets, and never too low for more."""
    codes = [pd.factorize(each)[0] for each in effects]
    sizes = [int(each.max()) + 1 for each in codes]
    shared = [0] * len(codes)
    for a, b in combinations(range(len(codes)), 2):
        links = sparse.coo_array(
            (np.ones(len(codes[a])), (codes[a], sizes[a] + codes[b])), [sizes[a] + sizes[b]] * 2
        )
        shared[b] = max(shared[b], connected_components(links, directed=False)[0])
    return sum(sizes) - sum(shared)


def is_nested(effect: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether each level lies within one cluster."""
    codes = pd.factorize(clusters)[0]
    one_of = np.zeros(effect.max() + 1, dtype=codes.dtype)
    one_of[effect] = codes
    return bool((one_of[effect] == codes).all())
