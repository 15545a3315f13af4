"""Options in messages, which are flags for the commands and arguments for Python.

A message names an option with `flag`, which puts invisible marks around it. Whoever shows the
message passes it through `for_commands` or `for_python`. Those change only what is marked, so a
user's own text stays as it is, even if it looks like a flag.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from gpuvol.runtime.notes import Note, kind_of

# These are Unicode's invisible operators, which no terminal shows.
_CURE = "\u2062"
_FLAG_START = "\u2063"
_FLAG_END = "\u2064"
_MARKED_FLAG = re.compile(f"{_FLAG_START}--(?P<name>[a-z-]+) ?(?P<value>.*?){_FLAG_END}")

# These flags take no value, or have another name in Python.
_ARGUMENTS = {
    "force": "force=True",
    "ignore-pool-labels": "ignore_pool_labels=True",
    "log": "log_target=True",
    "nonlinear": "nonlinear=True",
    "refine": "refine=True",
    "repeats": "repeats=True",
    "size": "size",
    "skip-blank": "skip_blank=True",
}

# The options that a study gets when it is made. Its methods do not have them.
STUDY_OPTIONS = (
    "categorical", "columns", "dates", "decimal", "drop", "encoding", "exclude", "header", "id",
    "ignore-pool-labels", "keep-case", "missing", "na", "numeric", "repeats", "sep", "sheet",
    "skip-blank", "target",
)  # fmt: skip


def flag(words: str) -> str:
    """Mark a flag and any value, such as "--sep" or "--decimal comma", for use in a message."""
    return f"{_FLAG_START}{words}{_FLAG_END}"


def cures(*alternatives: str) -> str:
    """Return the ending of an error. Python leaves out the cures that its caller cannot use."""
    return ", or ".join(_CURE + cure for cure in alternatives)


def for_commands(message: str) -> str:
    return re.sub(f"[{_CURE}{_FLAG_START}{_FLAG_END}]", "", message)


def for_python(message: str, own: Collection[str] = ()) -> Note:
    """Return a message with arguments for flags. `own` has the caller's among `STUDY_OPTIONS`."""

    def as_argument(marked: re.Match[str]) -> str:
        name, value = marked.groups()
        argument = _ARGUMENTS.get(name, f"{name.replace('-', '_')}=")
        argument += repr(value) if value[:1].isalpha() else value
        return f"Study's {argument}" if _is_foreign(name, own) else argument

    return Note(_MARKED_FLAG.sub(as_argument, message).replace(_CURE, ""), kind_of(message))


def _is_foreign(option: str, own: Collection[str]) -> bool:
    return option in STUDY_OPTIONS and option not in own


@contextmanager
def errors_for_python(own: Collection[str] = (), *, in_study: bool = False) -> Iterator[None]:
    """Reword any ValueError. Outside a study, cures that need a study's arguments are left out."""
    try:
        yield
    except ValueError as error:
        message = str(error)
        if _FLAG_START in message:
            if not in_study:
                message = _without_foreign_cures(message, own)
            error.args = (str(for_python(message, own)),)
        raise


def _without_foreign_cures(message: str, own: Collection[str]) -> str:
    cause, *alternatives = message.split(_CURE)
    usable = [
        cure.removesuffix(", or ")
        for cure in alternatives
        if not any(_is_foreign(name, own) for name, _ in _MARKED_FLAG.findall(cure))
    ]
    return cause + cures(*usable) if usable else message
