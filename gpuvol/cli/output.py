"""Messages go to standard error, so that standard output holds the result alone."""

import json
import sys
from collections.abc import Iterable
from typing import Any

from gpuvol.rounds.text import printable
from gpuvol.runtime.flags import for_commands


def say(message: object) -> None:
    print(printable(for_commands(str(message))), file=sys.stderr, flush=True)


def say_note(note: str) -> None:
    """Say what was assumed or left out, indented to set it apart from what was done."""
    say(f"  {note}")


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(report, indent=2, allow_nan=False))


def plain(messages: Iterable[str]) -> list[str]:
    """Return notes or warnings as JSON has them."""
    return [for_commands(message) for message in messages]
