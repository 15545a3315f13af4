"""The messages that a campaign has for its user."""

from collections.abc import Callable

from gpuvol.runtime.flags import for_python
from gpuvol.runtime.notes import Note, NoteKind, kind_of

Listener = Callable[[str], object]


class Journal:
    """Keeps the notes, and passes each message to a listener as it is made.

    A *note* says what was assumed or left out. A *status* says what has been done.
    """

    def __init__(self, on_note: Listener | None = None, on_status: Listener | None = None) -> None:
        self.notes: tuple[str, ...] = ()
        self._on_note = on_note
        self._on_status = on_status

    def note(self, *notes: str) -> None:
        """Record each note once, however many targets or parts of the table give cause for it."""
        for note in notes:
            if note not in self.notes:
                self.notes = (*self.notes, note)
                if self._on_note:
                    self._on_note(note)

    def routine(self, *notes: str) -> None:
        """Record notes on what the user would expect, which need no warning."""
        self.note(*(Note(note, NoteKind.ROUTINE) for note in notes))

    def warnings(self, first: int = 0) -> list[str]:
        """Return the notes from this one on that may need attention, as Python words them."""
        notes = self.notes[first:]
        return [for_python(note) for note in notes if kind_of(note) is not NoteKind.ROUTINE]

    def status(self, message: str) -> None:
        if self._on_status:
            self._on_status(message)
