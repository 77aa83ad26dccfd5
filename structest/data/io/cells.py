"""A file's cells, before any model has said what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import PositiveInt

from structest.core.settings import Settings

Code = int | float | str
Wanted = Callable[[str], bool]
"""Says which columns of a very wide file are worth loading."""


class FileOptions(Settings):
    """How to read one file. `recode` and `missing` name the columns as they are after `rename`."""

    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    header_line: PositiveInt | None = None
    skip_lines: tuple[PositiveInt, ...] = ()
    rename: dict[str, str] = {}
    recode: dict[str, dict[Code, Code | None]] = {}
    missing: dict[str, tuple[Code, ...]] | tuple[Code, ...] = {}


@dataclass
class Codebook:
    """What is known of one column besides its values. Codes are keyed by `word_key`.

    `missing` lists the codes that stand for no answer, and `blanked` counts the cells emptied for
    each. A `doubtful` column has numbers such as 1.234 and nothing to settle their decimal mark.
    """

    labels: dict[str, str] = field(default_factory=dict)
    missing: set[str] = field(default_factory=set)
    blanked: dict[str, int] = field(default_factory=dict)
    doubtful: bool = False


@dataclass
class Cells:
    """A loaded table. `form` tells how the file was understood; `skipped` counts lines left out."""

    frame: pd.DataFrame
    lines: np.ndarray
    form: list[str]
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    separator: str | None = None
    skipped: int = 0
