"""Turn a text file's bytes into UTF-8."""

import codecs
import re

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_LOOKED_AT = 1 << 20


def to_utf8(
    data: bytes, source: str, encoding: str | None, *, lenient: bool
) -> tuple[bytes, tuple[str, ...]]:
    """Also gives notes. With `lenient`, UTF-8 comes first and a wrong code page is no error."""
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try cp1252") from None
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if not marked and 4 * start.count(0) > len(start):  # UTF-16 with no mark
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    name = marked or (None if lenient else encoding) or "utf-8"
    try:
        return data if name == "utf-8" and data.isascii() else data.decode(name).encode(), ()
    except UnicodeError as error:
        fault: int = getattr(error, "start", 0)
    if lenient:
        return data.decode(marked or encoding or "cp1252", errors="replace").encode(), ()
    if not (marked or encoding) and _looks_western(data, fault):
        note = "not UTF-8, so read as cp1252 (Western Windows)"
        return data.decode("cp1252").encode(), (f"{note}; if accents look wrong, use --encoding",)
    line = len((data[:fault] + b".").splitlines())
    raise ValueError(
        f"line {line} of {source} is not valid {name} text; name the file's encoding, as in "
        "--encoding cp1252 (Western Windows), cp1251, gbk or cp932"
    )


def _looks_western(data: bytes, fault: int) -> bool:
    """Accents stand alone among plain letters, where other scripts come in runs."""
    if any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d"):  # cp1252 has no such characters
        return False
    runs = re.findall(rb"[\x80-\xff]+", data[fault : fault + _LOOKED_AT])
    n_valid = sum(bool(run.decode(errors="ignore")) for run in runs)
    if not data[:fault].isascii() or 10 * n_valid > len(runs):  # UTF-8, but damaged or mixed
        return False
    return 2 * sum(len(run) for run in runs if len(run) > 2) < sum(map(len, runs))
