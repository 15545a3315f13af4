"""Find how much memory is free, and refuse work that cannot fit before it starts."""

from gpuvol.runtime import cgroups

BLOCK_BYTES = 32 << 20  # Code that converts or copies X in parts takes this much at once.


class TooLargeError(MemoryError, ValueError):
    """The input asks for more memory than there is."""


def block_rows(n_columns: int) -> int:
    """Return how many float64 rows of this width fit in `BLOCK_BYTES`, and at least one."""
    return max(BLOCK_BYTES // (8 * n_columns), 1)


def least_working_bytes(n_rows: int, n_columns: int) -> int:
    """Estimate the memory that a FastRegVol draw needs beside X, when it is most sparing.

    That is the row positions sorted into batches, the matrices of the last removals, and for each
    doubling of the rows a Gram matrix and some suspects (rows that may survive their first trial).
    """
    order = min(n_rows, n_columns)  # With more columns than rows, it works in the rows' span.
    n_doublings = (n_rows // (10 * max(order, 1))).bit_length()
    n_matrices = 5 * n_doublings + 16
    matrix_bytes = 8 * order**2
    sorted_rows_bytes = 48 * n_rows
    return sorted_rows_bytes + n_matrices * matrix_bytes


def available_bytes() -> int:
    """Return the machine's free memory, or less if a container, a job or `ulimit` leaves less."""
    import psutil

    on_machine = int(psutil.virtual_memory().available)
    return min([on_machine, *cgroups.spare_memory(cgroups.ROOT), *_spare_under_ulimit()])


def _spare_under_ulimit() -> list[int]:
    """Return what is left under `ulimit -v` and `ulimit -d`, for each of them that is set."""
    import psutil

    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return []

    spare = []
    for kind, counted_as in [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]:
        limit, _ = resource.getrlimit(kind)
        if limit == resource.RLIM_INFINITY:
            continue
        # macOS does not report the size of the data, and its limit does not cover large arrays.
        in_use = getattr(psutil.Process().memory_info(), counted_as, None)
        if in_use is not None:
            spare.append(max(limit - in_use, 0))
    return spare


def fits(n_bytes: float) -> bool:
    """Say whether this much can be allocated. Up to one block is assumed to, without asking."""
    return n_bytes <= BLOCK_BYTES or n_bytes <= available_bytes()


def require(n_bytes: float, purpose: str, cure: str) -> None:
    """Raise `TooLargeError` unless this much can be allocated."""
    if not fits(n_bytes):
        raise too_large(n_bytes, available_bytes(), purpose, cure)


def too_large(needed: float, available: float, purpose: str, cure: str) -> TooLargeError:
    """Make an error that says what the memory was for, and what the user can do instead."""
    return TooLargeError(
        f"{purpose} needs about {format_bytes(needed)} of memory, but "
        f"{format_bytes(available)} is available; {cure}"
    )


def format_bytes(n_bytes: float) -> str:
    if n_bytes >= 1e9:
        return f"{n_bytes / 1e9:,.1f} GB"
    return f"{n_bytes / 1e6:.0f} MB"
