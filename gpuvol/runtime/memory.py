"""Refuse work that cannot fit in memory before it starts."""

from gpuvol.runtime import cgroups

BLOCK_BYTES = 32 << 20  # the most of X that is ever converted or copied at once


class TooLargeError(MemoryError, ValueError):
    """The input asks for more memory than there is."""


def block_rows(n_columns: int) -> int:
    return max(BLOCK_BYTES // (8 * n_columns), 1)


def available_bytes() -> int:
    import psutil

    return min([int(psutil.virtual_memory().available), *cgroups.spare_memory(cgroups.ROOT)])


def fits(n_bytes: float) -> bool:
    return n_bytes <= BLOCK_BYTES or n_bytes <= available_bytes()


def require(n_bytes: float, purpose: str, cure: str) -> None:
    if not fits(n_bytes):
        raise TooLargeError(
            f"{purpose} needs about {format_bytes(n_bytes)} of memory, but "
            f"{format_bytes(available_bytes())} is available; {cure}"
        )


def format_bytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
