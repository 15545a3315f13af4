"""Run a command, and turn whatever goes wrong into one line."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from gpuvol.cli.arguments import build_parser
from gpuvol.cli.output import say

_SELF_EXPLAINING = (ValueError, TypeError, MemoryError, ImportError, RuntimeError)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            # Imported only now, so that --help need not wait for NumPy.
            status = import_module(f"gpuvol.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `gpuvol select ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("gpuvol: interrupted")
        return 130
    except Exception as error:
        say(f"gpuvol {arguments.command}: error: {_one_line(error)}")
        return 1
    return int(status or 0)


def run_process() -> NoReturn:
    """The entry point. Collecting the libraries' many objects would slow both start and exit."""
    gc.set_threshold(1_000_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal may know only ASCII
    status = main()
    gc.freeze()
    sys.exit(status)


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).split())
    is_clear = text and isinstance(error, _SELF_EXPLAINING)
    return text if is_clear else f"{type(error).__name__} {text}"
