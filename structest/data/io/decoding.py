"""Which encoding a text file has."""

import codecs
import re
import warnings

from charset_normalizer import from_bytes

from structest.core.errors import DataError

ENCODING_CURE = 'Name its code page, such as encoding = "cp1251".'
_WESTERN = "cp1252"
# Left free to choose among all code pages, the library garbles most short Western files.
_CANDIDATES = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", _WESTERN]
_SPELLINGS = {"ansi": _WESTERN, "win1252": _WESTERN, "utf8bom": "utf-8", "unicode": "utf-16"}


def codec_named(given: str, source: str) -> str:
    """Python's name for an encoding as it, R, Stata or Notepad spells it."""
    plain = re.sub(r"[\W_]", "", given.lower())
    for name in (_SPELLINGS.get(plain, given), plain, plain.replace("windows", "cp")):
        try:
            "a".encode(name)
        except (LookupError, ValueError):
            continue
        return codecs.lookup(name).name
    raise DataError(source, [f'there is no encoding "{given}". {ENCODING_CURE}'])


def find_encoding(content: bytes, source: str, given: str | None, cure: str = ENCODING_CURE) -> str:
    """The marked, given or evident encoding, which is known to decode all of `content`."""
    marked = content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if given and not marked:
        name = codec_named(given, source)
    # The library can take valid UTF-8 with many symbols for UTF-16, so that is not put to it.
    elif b"\0" not in content[:100] and content.decode(errors="replace").encode() == content:
        name = "utf-8"
    else:
        found = from_bytes(content, cp_isolation=_CANDIDATES).best()
        name = codecs.lookup(found.encoding if found else "utf-8").name
        if name == _WESTERN and not content.decode(errors="ignore").isascii():
            name = "utf-8"  # part of it is, and one place would become two
        elif name == _WESTERN:
            guess = f"{source} is not UTF-8, and is read as Western European ({_WESTERN})."
            warnings.warn(f"{guess} If its accents look wrong: {cure}", stacklevel=2)
    try:
        content.decode(name)
    except UnicodeDecodeError as error:
        line = len(re.findall(r"\r\n?|\n", content[: error.start].decode(name, "replace"))) + 1
        cause = f"byte 0x{content[error.start]:02X} is not text in the encoding {name}"
        raise DataError(source, [f"line {line}: {cause}. {cure}"]) from None
    return "utf-8-sig" if content.startswith(codecs.BOM_UTF8) else name
