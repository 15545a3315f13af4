"""Work out a text file's encoding, and turn its bytes into UTF-8."""

import codecs
import re

from gpuvol.runtime.flags import flag

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_NOT_IN_CP1252 = b"\x81\x8d\x8f\x90\x9d"
_BYTES_EXAMINED = 1 << 20  # for signs of cp1252, from the first byte that is not UTF-8


def to_utf8(
    data: bytes, source: str, encoding: str | None, *, lenient: bool
) -> tuple[bytes, tuple[str, ...]]:
    """Return the text as UTF-8, and notes on what was assumed.

    An encoding that the bytes themselves show overrules the user's `encoding`. With `lenient`,
    UTF-8 is tried before the user's too, and bytes that cannot be decoded are replaced.
    """
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try cp1252") from None

    detected = _detect_unicode(data)
    if detected:
        first_choice = detected
    elif encoding and not lenient:
        first_choice = encoding
    else:
        first_choice = "utf-8"
    if first_choice == "utf-8" and data.isascii():
        return data, ()
    try:
        return data.decode(first_choice).encode(), ()
    except UnicodeError as error:
        first_bad_byte: int = getattr(error, "start", 0)

    if lenient:
        return data.decode(detected or encoding or "cp1252", errors="replace").encode(), ()
    if not (detected or encoding) and _looks_like_cp1252(data, first_bad_byte):
        note = "not UTF-8, so read as cp1252 (Western Windows)"
        advice = f"if accents look wrong, use {flag('--encoding')}"
        return data.decode("cp1252").encode(), (f"{note}; {advice}",)
    line = len((data[:first_bad_byte] + b".").splitlines())  # the dot stands for the bad byte
    raise ValueError(
        f"line {line} of {source} is not valid {first_choice} text; name the file's encoding, "
        f"as in {flag('--encoding cp1252')} (Western Windows), cp1251, gbk or cp932"
    )


def _detect_unicode(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or the many zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    if 4 * start.count(0) <= len(start):
        return None
    zeros_come_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _looks_like_cp1252(data: bytes, first_bad_byte: int) -> bool:
    """Return whether the bytes outside ASCII look like Western accents.

    Accents stand alone among plain letters, where other scripts come in runs.
    """
    if any(byte in data for byte in _NOT_IN_CP1252):
        return False
    runs = re.findall(rb"[\x80-\xff]+", data[first_bad_byte : first_bad_byte + _BYTES_EXAMINED])
    n_utf8_runs = sum(1 for run in runs if run.decode(errors="ignore"))
    is_partly_utf8 = not data[:first_bad_byte].isascii() or 10 * n_utf8_runs > len(runs)
    if is_partly_utf8:  # and so is damaged or mixed
        return False
    n_bytes = sum(len(run) for run in runs)
    n_bytes_in_long_runs = sum(len(run) for run in runs if len(run) > 2)
    return 2 * n_bytes_in_long_runs < n_bytes
