"""Restate the commands' advice for Python, where --keep-case is the argument keep_case=.

Messages are worded with flags. A public function passes them through here, so
that its caller is never told to use a flag, or an argument that the function does not have.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from gpuvol.runtime.notes import Note, kind_of

# These flags take no value, or have another name in Python.
_ARGUMENTS = {
    "--cost": "costs=",
    "--force": "force=True",
    "--group": "groups=",
    "--ignore-pool-labels": "ignore_pool_labels=True",
    "--log": "log_target=True",
    "--nonlinear": "nonlinear=True",
    "--refine": "refine=True",
    "--repeats": "repeats=True",
    "--size": "size",
    "--skip-blank": "skip_blank=True",
}

# The arguments that a study gets when it is made. Its methods do not have them.
STUDY_OPTIONS = (
    "categorical",
    "columns",
    "cost",
    "dates",
    "decimal",
    "drop",
    "encoding",
    "exclude",
    "group",
    "header",
    "ignore-pool-labels",
    "keep-case",
    "missing",
    "na",
    "numeric",
    "repeats",
    "sep",
    "sheet",
    "skip-blank",
    "strata",
    "target",
)
_OTHER_OPTIONS = (
    "at-least",
    "budget",
    "force",
    "lam",
    "log-target",
    "log",
    "nonlinear",
    "refine",
    "size",
)
_FLAG = re.compile(
    rf"(?<![\w'-])--(?P<name>{'|'.join(STUDY_OPTIONS + _OTHER_OPTIONS)})(?![\w-])"
    r"(?: (?P<literal>\d[\d.e+-]*|'.*?')| (?P<word>point|comma|dmy|mdy|cp1252|NA)\b)?"
)


def for_python(message: str, own: Collection[str] = ()) -> Note:
    """Return a message with arguments for flags. `own` has the caller's among `STUDY_OPTIONS`."""

    def as_argument(flag: re.Match[str]) -> str:
        name = flag["name"]
        argument = _ARGUMENTS.get(f"--{name}", f"{name.replace('-', '_')}=")
        if flag["word"]:
            argument += repr(flag["word"])
        argument += flag["literal"] or ""
        return f"Study's {argument}" if _is_foreign(name, own) else argument

    return Note(_FLAG.sub(as_argument, message), kind_of(message))


def _is_foreign(option: str, own: Collection[str]) -> bool:
    return option in STUDY_OPTIONS and option not in own


@contextmanager
def errors_for_python(own: Collection[str] = (), *, in_study: bool = False) -> Iterator[None]:
    """Reword any ValueError. Outside a study, cures that need a study's arguments are left out."""
    try:
        yield
    except ValueError as error:
        message = str(error)
        if _FLAG.search(message):
            if not in_study:
                message = _without_foreign_cures(message, own)
            error.args = (str(for_python(message, own)),)
        raise


def _without_foreign_cures(message: str, own: Collection[str]) -> str:
    """Take a message of the form "cause; cure, or cure", and keep the cures that can be used."""
    cause, separator, advice = message.rpartition("; ")
    cures = advice.split(", or ")
    usable = []
    for cure in cures:
        if not any(_is_foreign(flag["name"], own) for flag in _FLAG.finditer(cure)):
            usable.append(cure)
    return cause + separator + ", or ".join(usable or cures)
