"""Compressed files and zip archives, unpacked within the limit on size."""

import bz2
import gzip
import io
import lzma
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import IO, Any
from zipfile import ZipFile

from structest.core.errors import DataError, did_you_mean
from structest.data.io.cells import FileOptions
from structest.data.limits import check_size

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_OPENERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)
# Files of a later group are taken for documents if an earlier group has any.
_DATA_ENDINGS = (
    {"dta", "sav", "zsav", "rds", "rda", "rdata", "parquet", "csv", "tsv", "dat", "raw"},
    {"xlsx", "xls", "ods"},
    {"txt", "tab", "asc"},
)


def _unpacked(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(10)
    return next((how for mark, how in _OPENERS.items() if start.startswith(mark)), open)(path, "rb")


def first_bytes(path: Path, count: int = 16) -> bytes:
    """The start of a file's content, or nothing if its compression is damaged."""
    try:
        with _unpacked(path) as file:
            return file.read(count)
    except _DAMAGE:
        return b""


def read_bytes(path: Path, text: bool = True) -> bytes:
    """A file's content, which gzip, bzip2 or xz may have compressed."""
    check_size(path.name, size=path.stat().st_size)
    content, lines = io.BytesIO(), 0
    try:
        with _unpacked(path) as file:
            while block := file.read(2**22):
                content.write(block)
                lines += block.count(b"\n") if text else 0
                check_size(path.name, rows=lines - 1, size=content.tell())
    except _DAMAGE as error:
        raise DataError(path.name, [f"it is truncated or damaged: {error}."]) from None
    return content.getvalue()


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10).startswith(tuple(_OPENERS))


@contextmanager
def uncompressed(path: Path) -> Iterator[Path]:
    """The file, or a plain copy of it under the same name, for a library that needs one."""
    if not is_compressed(path):
        yield path
        return
    with TemporaryDirectory() as folder:
        Path(folder, path.name).write_bytes(read_bytes(path, text=False))
        yield Path(folder, path.name)


def ending(name: str) -> str:
    """A file's last ending in lower case, apart from that of its compression."""
    parts = name.lower().split(".")[1:]
    return next((part for part in reversed(parts) if part not in ("gz", "bz2", "xz")), "")


@contextmanager
def unzipped(path: Path, options: FileOptions) -> Iterator[tuple[Path, FileOptions]]:
    """The zip's data file and its dictionary in a temporary folder, with the options for it."""
    with ZipFile(path) as archive, TemporaryDirectory() as folder:
        names = [
            entry.filename
            for entry in archive.infolist()
            if not entry.is_dir() and not _base(entry.filename).startswith(".")
        ]
        member, inner = _choose(names, options.member, path.name)
        given = options.dictionary
        dictionaries = [name for name in names if ending(name) == "dct"]
        if given:
            dictionaries = [name for name in dictionaries if _base(name) == _base(str(given))]
        # Of those with one name, the one in the data's own folder comes last, and is kept.
        dictionaries.sort(key=lambda name: Path(name).parent == Path(member).parent)
        chosen = list({_base(name).lower(): name for name in (*dictionaries, member)}.values())
        check_size(path.name, size=sum(archive.getinfo(name).file_size for name in chosen))
        for name in chosen:
            # Only the last part of a name is used, so no entry can point outside the folder.
            with archive.open(name) as packed, Path(folder, _base(name)).open("xb") as file:
                shutil.copyfileobj(packed, file)
        if given and dictionaries:
            given = Path(folder, _base(dictionaries[-1]))
        yield Path(folder, _base(member)), options.replace(member=inner, dictionary=given)


def _base(name: str) -> str:
    return PureWindowsPath(name).name or "."


def _choose(names: list[str], given: str | None, source: str) -> tuple[str, str | None]:
    """The file to read, and `given` if it is left to name a table within that file."""
    groups = ([name for name in names if ending(name) in group] for group in _DATA_ENDINGS)
    found = next(filter(None, groups), [])
    if given is not None:
        named = [name for name in names if name == given]
        named = named or [name for name in names if _base(name).lower() == given.lower()]
        if not named and len(found) == 1 and ending(found[0]) in ("rda", "rdata"):
            return found[0], given
        if not named:
            raise DataError(source, [f'it holds no "{given}". {did_you_mean(given, names)}'])
        found = named
    if not found:
        raise DataError(source, ['it holds no file with a known ending. Set member = "its name".'])
    if len(found) > 1:
        listed = ", ".join(found[:20])
        raise DataError(source, [f'it holds {listed}. Name one: member = "{found[0]}".'])
    return found[0], None
