"""Decode text files as editors and spreadsheets save them."""

import codecs
from collections.abc import Iterator

from robustagg.experiments.extras import require

_UTF_8 = "utf-8-sig"  # This codec also drops a byte order mark.
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "mac_roman", "cp850", "cp932", "gb18030", "cp949", "latin-1")
_SAMPLE_BYTES = 200
_UTF_16_BYTES_PER_ZERO = 20  # Text with more than one zero in this many bytes is taken for UTF-16.
_UTF_8_CHARACTERS_PER_ERROR = 3  # Text with more non-ASCII characters than this per error is taken for damaged UTF-8.
_BYTE_ORDER_MARK = "\ufeff"
_REPLACEMENT_CHARACTER = "\ufffd"


def detect_unicode_encoding(data: bytes) -> str:
    """Return the name of the Unicode encoding that the first bytes point to. The default is UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero byte in each ASCII character.
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) // _UTF_16_BYTES_PER_ZERO:
        return _UTF_8
    if sample[::2].count(0) > sample[1::2].count(0):
        return "utf-16-be"
    return "utf-16-le"


def candidate_decodings(data: bytes, encoding: str | None) -> Iterator[str]:
    """Yield the text under each likely encoding, the likeliest first.

    There is one text if `encoding` is given or the data is Unicode. Otherwise there is one for each code page that
    fits. Only a name that is known to occur in the text can tell those apart, so the choice is left to the caller.

    Raises:
        ValueError: If the given encoding does not fit, or the data is damaged Unicode.
    """
    first_choice = encoding or detect_unicode_encoding(data)
    try:
        text = data.decode(first_choice)
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or first_choice != _UTF_8:
            raise ValueError(f"it cannot be decoded ({error}); save it as UTF-8, or give its encoding") from None
    else:
        yield text.removeprefix(_BYTE_ORDER_MARK)
        return
    _check_not_damaged_utf_8(data)
    yield from _code_page_decodings(data)


def _check_not_damaged_utf_8(data: bytes) -> None:
    """Raise if the data is UTF-8 but for a few bytes, since any code page would garble the rest of it."""
    text = data.decode(errors="replace")
    non_ascii_count = sum(not character.isascii() for character in text)
    error_count = text.count(_REPLACEMENT_CHARACTER)
    if non_ascii_count > _UTF_8_CHARACTERS_PER_ERROR * error_count:
        first_error = text.index(_REPLACEMENT_CHARACTER)
        line = text[:first_error].count("\n") + 1
        raise ValueError(
            f"it is UTF-8, but line {line} has a byte that is not; correct that line, or give the encoding"
        )


def _code_page_decodings(data: bytes) -> Iterator[str]:
    require("charset_normalizer")
    from charset_normalizer import from_bytes

    guesses = [match.encoding for match in from_bytes(data)]
    for encoding in dict.fromkeys(["cp1252", *guesses, *_CODE_PAGES]):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        yield text
