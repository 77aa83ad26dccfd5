"""A replication's figures beside a paper's."""

from typing import Literal, NamedTuple


class Comparison(NamedTuple):
    """One row of comparison.csv.

    `role` is "calibrated" if the published figure was used to set an input. `tolerance` is NaN
    where none is set, and `published` is NaN for a claim that the paper makes in words.
    """

    table: str
    quantity: str
    published: float
    computed: float
    tolerance: float = float("nan")
    role: Literal["calibrated", "predicted"] = "predicted"
