"""Numbers and tables as text for a terminal."""

from collections.abc import Sequence

from gpuvol.runtime.wording import counted


def three_digits(value: float) -> str:
    """Round to three significant digits, and group the thousands."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,g}"


def printable(text: str) -> str:
    """Escape control characters, so that a table's text cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def aligned(records: Sequence[Sequence[str]]) -> str:
    """Lay records out as a table, with all but the first column set to the right."""
    first_width, *widths = [max(map(len, column)) for column in zip(*records, strict=True)]
    lines = []
    for first, *others in records:
        cells = [cell.rjust(width) for cell, width in zip(others, widths, strict=True)]
        lines.append("  ".join([first.ljust(first_width), *cells]).rstrip())
    return printable("\n".join(lines))


def count_coefficients(n_columns: int, rank: int) -> str:
    """Describe a design matrix that has so many columns, with the intercept, and this rank."""
    text = f"a linear model of these columns has {counted(n_columns, 'coefficient')}"
    if rank < n_columns:
        text += f", of which the pool can determine {rank:,}"
    return text
