"""What an estimator is handed, as a model and its data."""

from typing import Any, Literal

from structest.core.dataset import Dataset
from structest.core.model import Model
from structest.core.parameters import Params


def model_and_data(
    model: Any, data: Any, start: Params, kind: Literal["likelihood", "moments"]
) -> tuple[Model, Dataset]:
    """Read the data if they are not read yet."""
    return model, data if isinstance(data, Dataset) else model.read(data)
