"""Refuse work that cannot fit in memory before it starts."""

from gpuvol.runtime import cgroups

BLOCK_BYTES = 32 << 20  # the most of X that is ever converted or copied at once


class TooLargeError(MemoryError, ValueError):
    """The input asks for more memory than there is."""


def block_rows(n_columns: int) -> int:
    return max(BLOCK_BYTES // (8 * n_columns), 1)


def least_working_bytes(n_rows: int, n_columns: int) -> int:
    """What a ridge draw holds beside X when it is most sparing.

    That is the sorted rows, the matrices of the last removals, and for each doubling of the rows
    a Gram matrix and some suspects. With more columns than rows it works in the rows' span.
    """
    order = min(n_rows, n_columns)
    n_doublings = (n_rows // (10 * max(order, 1))).bit_length()
    return 48 * n_rows + 8 * order**2 * (5 * n_doublings + 16)


def available_bytes() -> int:
    import psutil

    return min([int(psutil.virtual_memory().available), *cgroups.spare_memory(cgroups.ROOT)])


def fits(n_bytes: float) -> bool:
    return n_bytes <= BLOCK_BYTES or n_bytes <= available_bytes()


def require(n_bytes: float, purpose: str, cure: str) -> None:
    if not fits(n_bytes):
        raise too_large(n_bytes, available_bytes(), purpose, cure)


def too_large(needed: float, available: float, purpose: str, cure: str) -> TooLargeError:
    return TooLargeError(
        f"{purpose} needs about {format_bytes(needed)} of memory, but "
        f"{format_bytes(available)} is available; {cure}"
    )


def format_bytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
