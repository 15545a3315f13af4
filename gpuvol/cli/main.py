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

# The messages of these errors are shown without the name of their type.
_SELF_EXPLAINING = (ValueError, TypeError, MemoryError, ImportError, RuntimeError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the module of `cli/` that is named after the command, and return the exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Imported only now, so that --help need not wait for NumPy.
            status = import_module(f"gpuvol.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # This happens in `gpuvol select ... | head`.
        # Python flushes again at exit, and that must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # This is a shell's status for SIGPIPE, as 130 is for SIGINT.
    except KeyboardInterrupt:
        say("gpuvol: interrupted")
        return 130
    except Exception as error:
        say(f"gpuvol {arguments.command}: error: {_one_line(error)}")
        return 1
    return int(status or 0)


def run_process() -> NoReturn:
    """Run as the `gpuvol` program."""
    # Collecting the libraries' many objects would slow both the start and the exit.
    gc.set_threshold(1_000_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The terminal may know only ASCII.
    status = main()
    gc.freeze()
    sys.exit(status)


def _show_warning(message: object, *location: object, **more: object) -> None:
    say(f"warning: {message}")


def _one_line(error: Exception) -> str:
    """Return an error's message, led by its type if it may not be one of ours."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).split())
    is_clear = text and isinstance(error, _SELF_EXPLAINING)
    return text if is_clear else f"{type(error).__name__} {text}"
