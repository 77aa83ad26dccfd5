"""The one way in for data: a file or a DataFrame, with options, to a model's Dataset."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, WeightType
from structest.core.errors import DataError
from structest.core.files import PathLike
from structest.core.model import Model
from structest.core.settings import Settings
from structest.data.table import Table

Source = PathLike | pd.DataFrame


class ReadOptions(Settings):
    """The keywords of `model.read`, and the keys of a specification's [data] section."""

    weights: str | None = None
    weight_type: WeightType = "sampling"
    cluster: str | None = None
    strata: str | None = None
    on_missing: Literal["error", "drop"] = "error"
    on_conflict: Literal["error", "drop"] = "error"


def read_table(source: Source, options: ReadOptions | None = None) -> Table:
    """Read a file or a DataFrame, whose rows count as lines 2, 3, ... under a header."""
    options = options or ReadOptions()
    if isinstance(source, pd.DataFrame):
        frame, name = source.copy(), "the DataFrame"
    else:
        name = Path(source).name
        try:
            frame = pd.read_csv(source, dtype="str", keep_default_na=False, na_values=["", "NA"])
        except (OSError, ValueError) as error:
            raise DataError(name, [f"it cannot be read: {error}"]) from None
    return Table(frame, name, np.arange(len(frame)) + 2, options.on_missing, options.on_conflict)


class TableModel(Model):
    """A model whose data are one table."""

    def read(self, source: Source, **options: Any) -> Dataset:
        """Check a file or a DataFrame, and turn it into arrays. See `ReadOptions` for options."""
        chosen = ReadOptions(**options)
        data = self.prepare(read_table(source, chosen))
        return data.with_design(chosen.weights, chosen.cluster, chosen.strata, chosen.weight_type)

    def prepare(self, table: Table) -> Dataset:
        """Type and check the columns that the model uses, and build its arrays."""
        raise NotImplementedError
