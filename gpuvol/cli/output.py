"""Messages go to standard error, so that standard output holds the result alone."""

import json
import sys
from typing import Any

from gpuvol.rounds.text import printable


def say(message: object) -> None:
    print(printable(str(message)), file=sys.stderr, flush=True)


def say_note(note: str) -> None:
    """Say what was assumed or left out, indented to set it apart from what was done."""
    say(f"  {note}")


def print_json(report: dict[str, Any]) -> None:
    print(json.dumps(report, indent=2, allow_nan=False))
