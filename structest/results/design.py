"""The primary sampling units of a survey, with those whose rows were all dropped."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from structest.core.dataset import Units


class SamplingUnits(NamedTuple):
    """The labels of each sampling unit, and `of_unit`, the one that holds each unit of the data.

    If `counted`, there are frequency weights and no clusters, so each counts `copies` times.
    """

    strata: np.ndarray
    clusters: np.ndarray
    copies: np.ndarray
    of_unit: np.ndarray
    counted: bool


def sampling_units(units: Units) -> SamplingUnits:
    """The clusters within strata, or without clusters the units, in order of first appearance."""
    counted = units.clusters is None and units.weights is not None
    counted &= units.weight_type == "frequency"
    design = pd.DataFrame(
        {
            "strata": 0 if units.strata is None else units.strata,
            "clusters": units.ids if units.clusters is None else units.clusters,
            "weights": units.weights if counted else 1.0,
        }
    )
    if (dropped := _dropped(units, counted)) is not None:
        design = pd.concat([design, dropped.astype(design.dtypes)], ignore_index=True)
    codes = design.groupby(["strata", "clusters"], sort=False).ngroup().to_numpy()
    first = design.iloc[np.unique(codes, return_index=True)[1]]
    strata, clusters = (np.array(first[name], dtype=str) for name in ("strata", "clusters"))
    copies = first["weights"].to_numpy(float)
    return SamplingUnits(strata, clusters, copies, codes[: len(units)], counted)


def pooled_strata(design: SamplingUnits) -> np.ndarray:
    """A code for each sampling unit's stratum, for resampling, in which one unit cannot vary.

    Several strata of one are pooled, and a single one joins the smallest stratum.
    """
    stratum = pd.factorize(design.strata)[0]
    sizes = np.bincount(stratum, design.copies)[stratum]
    if (lone := sizes == 1).any() and len(sizes) > 1:
        stratum[lone] = -1 if lone.sum() > 1 else stratum[~lone][np.argmin(sizes[~lone])]
    return stratum


def _dropped(units: Units, counted: bool) -> pd.DataFrame | None:
    """The dropped rows' places in the design. Only a design read from columns can give them."""
    rows = units.left_out
    roles = [role for role in ("strata", "clusters") if getattr(units, role) is not None]
    if rows is None or rows.empty or not roles:
        return None
    design = pd.DataFrame({"strata": 0, "clusters": rows.index.to_numpy(), "weights": 1.0})
    spelled = {str(column).lower(): column for column in reversed(rows.columns)}
    for role in roles + ["weights"] * counted:
        name = (units.design_columns.get(role) or "").strip().lower()
        if name not in spelled:
            return None
        design[role] = rows[spelled[name]].to_numpy()
    return design.dropna()
