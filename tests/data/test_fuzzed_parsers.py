"""Damaged input ends in a result or a StructestError. STRUCTEST_FUZZ_SECONDS makes a long run."""

import os
import time
from contextlib import suppress
from itertools import count
from random import Random

import pandas as pd
import pytest

import structest as st
from structest.data.dates import read_date_parts, read_dates
from structest.data.formula import parse_formula
from structest.data.reader import read_table

PIECES = [
    *"0123456789 .,;:/-+*^|~()[]{}`'\"%_\\\t\n\r\0#=<>&eEmqxzé٣²",
    *("**", "99999999999999999999", "1e400", "nan", "inf", "1998", "0000", "jan", "sep=", "```"),
    *("_column(", "_lines(", "_line(0)", "_lrecl(", "_skip(", "_newline", "lines", "str", "%9.99f"),
    *("I(", "C(", "log(", "%in%", "type", "g", "None", " - 1", "0 + "),
]
FRAME = pd.DataFrame({"x": [1.0, 2, 3], "z": [0, 1, 1], "g": list("aba")})


def damaged(random, *samples):
    text = random.choice(samples)
    for _ in range(random.choice([0, 1, 1, 2, 3, 6])):
        start = random.randint(0, len(text))
        stop = start + random.choice([0, 0, 1, 1, 3, 10])
        text = text[:start] + random.choice([*PIECES, "", text[start:stop] * 3]) + text[stop:]
    return text


def dates(random, folder):
    samples = "1998-03-25|25/03/1998|25mar1998|1998.25|1998|35956|1998q3|19980325|May 5, 1998|7"
    cells = [[damaged(random, *samples.split("|")) for _ in range(6)] for _ in range(4)]
    table = read_table(
        pd.DataFrame(dict(zip(["x", "x_year", "x_month", "x_day"], cells, strict=True)))
    )
    table.codebooks["x"].date_unit = random.choice(
        [None] * 6 + ["%tw", "%tc", "%tq", "%ty", "spss"]
    )
    numbers = random.choice([None, None, "years", "year.month", "spreadsheet", "r"])
    read_dates(table, "x", random.choice([None, "dmy", "mdy"]), numbers)
    read_date_parts(table, "x", random.choice([None, 1950]))


def dictionaries(random, folder):
    infile = 'dictionary using a.dat {\n_column(1) str3 id %3s "a"\n_skip(1) x %4.2f\n}'
    infix = "infix dictionary {\n2 lines\nstr id 1: 1-3 x 5-8\n/ byte age 1-2\n}"
    (folder / "a.dct").write_bytes(damaged(random, infile, infix).encode())
    (folder / "a.dat").write_bytes(damaged(random, "007 1234\n21\n008  1.5\n 9\n").encode())
    read_table(folder / random.choice(["a.dat", "a.dct"])).units()


def formulas(random, folder):
    samples = (
        "x + g*z",
        "(x + z + g)**2 - x:z",
        "I(x**2) + log(x):C(z)",
        "I((g == 'a') & (x > 1))",
    )
    parse_formula(damaged(random, *samples, "0 + g/x + `x`"), random.random() < 0.3).design(FRAME)


def tables(random, folder):
    samples = (
        'Title\n\nx,y,z\n1,"a b",2.5\n3,c,4\n',
        "sep=;\nx;y\n1,5;1.234\n2;3\n",
        "x\ty\n1\t2\n",
    )
    encoding = random.choice(["utf-8"] * 4 + ["utf-16", "utf-16-le", "cp1252"])
    (folder / "a.csv").write_bytes(damaged(random, *samples).encode(encoding, "replace"))
    table = read_table(folder / "a.csv")
    for name in list(table.frame):
        table.covariate(name, optional=True)
    table.units()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("parser", [dates, dictionaries, formulas, tables])
def test_a_parser_never_crashes(parser, tmp_path):
    stop, results, crashes = time.monotonic() + float(os.getenv("STRUCTEST_FUZZ_SECONDS", 0)), 0, {}
    for seed in count():
        if seed >= 15 and time.monotonic() > stop:
            break
        try:
            with suppress(st.StructestError):
                parser(Random(seed), tmp_path)
                results += 1
        except Exception as error:
            crashes.setdefault(repr(error)[:60], seed)
    print(f"{parser.__name__}: {seed} inputs, {results} results")
    assert results and not crashes, crashes
