"""The labelled and suspicious codes that `check` and `init` show."""

import json
import re

import numpy as np
import pandas as pd

from structest.data.codes import codes_in, outlying_codes, read_labels
from structest.data.table import Table
from structest.data.text import map_distinct, parse_number

_MOST_LABELS = 12


def list_codes(table: Table, ordinary: bool = True) -> tuple[list[str], dict[str, list[str]]]:
    """A line for each column that has such codes, and the codes that look like no answer.

    The `ordinary` labels, those of real answers, may be people's names.
    """
    lines, suspects = [], {}
    for name, column in table.frame.items():
        book = table.codebooks[name]
        counts = codes_in(column) if book.labels else {}
        outlying = {
            c: n for c, n in outlying_codes(_numbers(column)).items() if c not in book.labels
        }
        told = {code: (rows.sum(), "missing") for code, rows in book.blanked.items()}
        told |= {code: (count, "far from the rest") for code, count in outlying.items()}
        likely = list(outlying)
        if book.labels:
            reading = read_labels(column, book)
            unclear = reading.unclear if table.is_numeric(name) else set()
            told |= {code: (counts[code], "no answer") for code in _in_order(reading.unanswered)}
            told |= {code: (counts[code], "may be no quantity") for code in _in_order(unclear)}
            likely += reading.unanswered | unclear
        others = _in_order({code for code in counts if code in book.labels and code not in told})
        others = others if ordinary else []
        items = [f"{book.shown(code)}: {counts[code]:,}" for code in others[:_MOST_LABELS]]
        items += [f"{len(others) - _MOST_LABELS:,} more labels"] * (len(others) > _MOST_LABELS)
        items += [f"{book.shown(code)}: {count:,}, {why}" for code, (count, why) in told.items()]
        if items:
            lines.append(f"{name}: {'; '.join(items)}")
        if likely:
            suspects[name] = [_as_toml(code) for code in _in_order(set(likely))]
    return lines, suspects


def _numbers(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    return map_distinct(column, lambda value: parse_number(str(value)), float).to_numpy()


def _in_order(codes: set[str]) -> list[str]:
    return sorted(codes, key=lambda code: (np.nan_to_num(parse_number(code)), code))


def _as_toml(code: str) -> str:
    return code if re.fullmatch(r"-?(0|[1-9][0-9]*)", code) else json.dumps(code)
