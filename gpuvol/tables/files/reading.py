"""What every reader of files is given, and the errors that they share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gpuvol.tables.table import Spelling


@dataclass(frozen=True)
class Reading:
    """What the user has said about a file. None leaves it to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | None = None
    spelling: Spelling = field(default_factory=Spelling)
    known_names: tuple[str, ...] = ()
    # From a saved model: each column that it needs, with its levels if it is a category.
    expected: Mapping[str, Collection[str]] = field(default_factory=dict)
    is_label_file: bool = False  # whose sheet has the first known name, and if it can another

    def as_hints(self, *known_names: str) -> "Reading":
        """For a label file, which may have been saved in another way than its pool."""
        spelling = replace(self.spelling, binding=False)
        return Reading(
            self.encoding, spelling=spelling, known_names=known_names, is_label_file=True
        )


def guarded(read: Callable[[], Any], source: str, form: str) -> Any:
    try:
        return read()
    except MemoryError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise ValueError(f"{source} cannot be read as {form} ({error}); export it again") from None


def no_rows(source: object) -> ValueError:
    return ValueError(f"{source} has no data rows; check that it was exported in full")
