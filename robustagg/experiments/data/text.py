"""Decode text files as editors and spreadsheets save them."""

import codecs
from collections.abc import Iterator
from contextlib import suppress

from robustagg.experiments.extras import require

_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "mac_roman", "cp850", "cp932", "gb18030", "cp949", "latin-1")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unicode_encoding(data: bytes) -> str:
    """The form of Unicode that the first bytes point to."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:200]
    if head.count(0) > len(head) // 20:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8-sig"


def decodings(data: bytes, encoding: str | None) -> Iterator[str]:
    """The text under each likely encoding, the likeliest first. Only a known name can tell code pages apart."""
    try:
        yield data.decode(encoding or unicode_encoding(data)).removeprefix("\ufeff")
        return
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or unicode_encoding(data) != "utf-8-sig":
            raise ValueError(f"it cannot be decoded ({error}); save it as UTF-8, or give its encoding") from None
    lenient = data.decode(errors="replace")
    if sum(not character.isascii() for character in lenient) > 3 * lenient.count("\ufffd"):
        line = lenient[: lenient.index("\ufffd")].count("\n") + 1
        raise ValueError(
            f"it is UTF-8, but line {line} has a byte that is not; correct that line, or give the encoding"
        )
    require("charset_normalizer")
    from charset_normalizer import from_bytes

    for name in dict.fromkeys(["cp1252", *(match.encoding for match in from_bytes(data)), *_CODE_PAGES]):
        with suppress(UnicodeDecodeError):
            yield data.decode(name)
