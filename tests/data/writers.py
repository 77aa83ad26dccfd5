"""Write one table, with its value labels, in each format."""

import gzip
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pyreadstat
import xlwt
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.parser import RObject, RObjectInfo, RObjectType
from rdata.unparser import unparse_file

LABELLED = ("dta", "sav", "rds", "rda", "zip")
PLAIN = ("csv", "parquet", "xlsx", "xls", "ods", "dat.gz")


def with_attributes(vector, **attributes):
    """Give an R object attributes, as R's pair list."""
    rest = convert_python_to_r_object(None)
    for name, value in reversed(attributes.items()):
        text = convert_python_to_r_object(name).value[0]
        tag = RObject(RObjectInfo(RObjectType.SYM, False, False, False, 0, 0), text, None)
        value = value if isinstance(value, RObject) else convert_python_to_r_object(value)
        about = RObjectInfo(RObjectType.LIST, False, False, True, 0, 0)
        rest = RObject(about, (value, rest), None, tag)
    vector.attributes, vector.info.attributes = rest, True
    vector.info.object = "class" in attributes
    return vector


def haven_labels(labels):
    codes = convert_python_to_r_object(np.array(list(labels), float))
    return {
        "labels": with_attributes(codes, names=np.array(list(labels.values()))),
        "class": np.array(["haven_labelled", "vctrs_vctr", "double"]),
    }


def write_r(frame, path, attributes):
    kind = path.suffix[1:]
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("str"), "string"))
    content = convert_python_to_r_data(
        {"survey": frame} if kind == "rda" else frame, file_type=kind
    )
    table = content.object.value[0] if kind == "rda" else content.object
    for name, vector in zip(frame, table.value, strict=True):
        if name in attributes:
            with_attributes(vector, **attributes[name])
    unparse_file(path, content, file_type=kind, compression="xz" if kind == "rda" else "gzip")


def write_fixed_width(frame, path):
    texts = frame.astype(object).map(lambda value: "" if pd.isna(value) else str(value))
    widths = texts.map(len).max().clip(lower=1)
    lines = ("".join(map(str.rjust, row, widths)) for row in texts.to_numpy())
    path.write_bytes(gzip.compress("\n".join([*lines, ""]).encode()))
    described = [
        f'_column({start + 1}) {name} %{width}{"s" if frame[name].dtype == "str" else "f"} "label"'
        for name, start, width in zip(frame, widths.cumsum() - widths, widths, strict=True)
    ]
    dictionary = "\n".join(["infile dictionary {", *described, "}"])
    path.with_name(path.name.replace(".dat.gz", ".dct")).write_text(dictionary)


def write_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for line, row in enumerate([list(frame), *frame.astype(object).to_numpy()]):
        for k, value in enumerate(row):
            if pd.notna(value):
                sheet.write(line, k, value)
    book.save(path)


def write(frame, path, labels=None):
    """Formats that hold no labels get the bare codes."""
    ending = path.name.partition(".")[2]
    labels = {name: each for name, each in (labels or {}).items() if name in frame}
    if ending in ("dta", "sav"):
        getattr(pyreadstat, f"write_{ending}")(frame, path, variable_value_labels=labels)
    elif ending in ("rds", "rda"):
        attributes = {name: haven_labels(each) for name, each in labels.items()}
        write_r(frame.astype(dict.fromkeys(labels, float)), path, attributes)
    elif ending == "zip":
        with ZipFile(path, "w") as archive:
            archive.write(write(frame, path.with_suffix(".dta"), labels), "ZZIR61DT/ZZIR61FL.DTA")
            archive.writestr("ZZIR61DT/README.txt", "Terms of use")
    elif ending in ("xlsx", "ods"):
        frame.to_excel(path, index=False, engine="odf" if ending == "ods" else "openpyxl")
    else:
        writers = {
            "xls": write_xls,
            "dat.gz": write_fixed_width,
            "parquet": pd.DataFrame.to_parquet,
        }
        writers.get(ending, lambda frame, path: frame.to_csv(path, index=False))(frame, path)
    return path
