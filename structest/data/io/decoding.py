"""Which encoding a text file has."""

import codecs
import re
import warnings

from structest.core.errors import DataError

_WESTERN = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
# Western text has an accent here and there; other scripts give runs of high bytes.
_OTHER_SCRIPT = re.compile(
    rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\x81\x8d\x8f\x90\x9d]"
)


def find_encoding(content: bytes, source: str, given: str | None, cure: str) -> str:
    """The marked, given or evident encoding, which is known to decode all of `content`."""
    known = next((name for mark, name in _MARKS if content.startswith(mark)), given)
    known = known or _unmarked_utf16(content[:2000])
    try:
        content.decode(known or "utf-8")
    except LookupError:
        raise DataError(source, [f'there is no encoding "{given}". {cure}']) from None
    except UnicodeDecodeError as error:
        if not (known or _UTF8_LETTER.search(content) or _OTHER_SCRIPT.search(content)):
            guess = f"{source} is not UTF-8, and is read as Western European ({_WESTERN})."
            warnings.warn(f"{guess} If its accents look wrong: {cure}", stacklevel=2)
            return _WESTERN
        before = content[: error.start].decode(known or "utf-8", errors="replace")
        line = len(re.findall(r"\r\n?|\n", before)) + 1
        cause = f"byte 0x{content[error.start]:02X} is not text in the encoding {known or 'UTF-8'}"
        raise DataError(source, [f"line {line}: {cause}. {cure}"]) from None
    return known or "utf-8"


def _unmarked_utf16(start: bytes) -> str | None:
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return None
