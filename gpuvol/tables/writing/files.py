"""Make sure that an output file is whole or absent, and never replaces somebody's labels."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gpuvol.runtime.flags import flag


def check_output(
    path: Path | None,
    inputs: Sequence[Path],
    *,
    force: bool,
    disposable: Callable[[Path], bool] | None = None,
) -> None:
    """Raise, before any work is done, if `path` cannot or must not be written.

    A file may be replaced with `force`, or if `disposable` finds that it is an earlier result and
    holds nobody's labels. One of the `inputs` is never replaced.
    """
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        problem = "is a folder" if path.is_dir() else "is in a folder that does not exist"
        raise ValueError(f"{path} {problem}; give the name of a file to write")
    has_content = path.is_file() and path.stat().st_size > 0
    if not has_content:
        return
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is also an input; write to another file")
    may_replace = force or (disposable is not None and disposable(path))
    if not may_replace:
        raise ValueError(
            f"{path} exists and may hold labels; choose another name, or pass {flag('--force')}"
        )


@contextmanager
def whole_file(path: Path | None) -> Iterator[BinaryIO]:
    """Open a file that appears only once it is complete, or standard output if `path` is None."""
    if path is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
    elif path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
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
        except OSError as error:  # name the user's file, and not the draft
            raise OSError(error.errno, error.strerror, str(path)) from None
        finally:
            draft.unlink(missing_ok=True)
