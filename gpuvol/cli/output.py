"""Messages, and output files that are whole or absent."""

import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

_LONG_WORK = 5e9


def say(message: object) -> None:
    """Messages go to standard error, so that standard output holds the result alone."""
    print(printable(str(message)), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """A table's text must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def worth_a_bar(n_rows: int, n_columns: int) -> bool:
    """On a terminal, for a draw that may take seconds."""
    return sys.stderr.isatty() and n_rows * (n_columns + 40) ** 2 > _LONG_WORK


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(report, indent=2, allow_nan=False))


def check_output(
    path: Path | None,
    inputs: Sequence[Path],
    *,
    force: bool,
    disposable: Callable[[Path], bool] | None = None,
) -> None:
    """Refuse, before any work, a place that cannot or must not be written.

    A file that is `disposable` is an earlier result, and holds nobody's labels.
    """
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        problem = "is a folder" if path.is_dir() else "is in a folder that does not exist"
        raise ValueError(f"{path} {problem}; give the name of a file to write")
    if not path.is_file() or not path.stat().st_size:
        return
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is also an input; write to another file")
    if not (force or (disposable and disposable(path))):
        raise ValueError(f"{path} exists and may hold labels; choose another name, or pass --force")


@contextmanager
def whole_file(path: Path | None) -> Iterator[BinaryIO]:
    """Standard output if `path` is None. A file appears only once it is complete."""
    if path is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
    elif path.exists() and not path.is_file():  # a pipe or a device
        with path.open("wb") as stream:
            yield stream
    else:
        final = path.resolve()
        draft = final.with_name(f".{final.name}.{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                yield file
            if final.exists():
                shutil.copymode(final, draft)
            draft.replace(final)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        finally:
            draft.unlink(missing_ok=True)


def aligned(records: Sequence[Sequence[str]]) -> str:
    """A table for the terminal, with all but the first column set to the right."""
    widths = [max(map(len, column)) for column in zip(*records, strict=True)]
    lines = (
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in records
    )
    return printable("\n".join(lines))
