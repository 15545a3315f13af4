"""The options that every reader of files takes, and the errors that they share."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from gpuvol.tables.table import Spelling


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about a file. None leaves it to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    header: int | None = None  # the header's record, counting from 1; 0 if there is no header
    sheet: str | None = None
    spelling: Spelling = field(default_factory=Spelling)
    known_names: tuple[str, ...] = ()  # columns that the user has named, which mark the header
    # From a saved model: each column that it needs, with its levels if it is a category.
    expected: Mapping[str, Collection[str]] = field(default_factory=dict)
    # Only a label file has keys, the columns that may say which row a line is about. Its other
    # `known_names` are the targets, and together they pick the sheet.
    keys: tuple[str, ...] = ()

    def as_hints(self, keys: Sequence[str], targets: Sequence[str]) -> "ReadOptions":
        """Return the options for a label file, which may be saved in another way than its pool."""
        return ReadOptions(
            encoding=self.encoding,
            spelling=replace(self.spelling, is_binding=False),
            known_names=(*keys, *targets),
            keys=tuple(keys),
        )


@contextmanager
def reporting_damage(source: str, file_format: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a ValueError that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each library has its own kinds
        raise damage_error(source, file_format, error) from None


def damage_error(source: str, file_format: str, error: Exception) -> ValueError:
    return ValueError(f"{source} cannot be read as {file_format} ({error}); export it again")


def no_rows_error(source: object) -> ValueError:
    return ValueError(f"{source} has no data rows; check that it was exported in full")
