"""Notes tell the user what was assumed. Code asks for a note's kind, and never reads its text."""

from enum import Enum, auto
from typing import Self


class NoteKind(Enum):
    ROUTINE = auto()  # It says how a column was encoded, which a brief report may omit.
    LEFT_OUT = auto()  # It names a column that is not used as a feature.
    DEPENDENT_COLUMNS = auto()  # It says that the columns are linearly dependent.
    OTHER = auto()


class Note(str):
    """A message that knows its kind. To users it is an ordinary string."""

    kind: NoteKind

    def __new__(cls, text: str, kind: NoteKind) -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Pickle the text alone, so that no stored file names this class."""
        return str, (str(self),)


def kind_of(note: str) -> NoteKind:
    """Return the kind of a note. A plain string has none in particular."""
    return note.kind if isinstance(note, Note) else NoteKind.OTHER


class DependentColumnsWarning(UserWarning):
    """The columns of X are linearly dependent."""
