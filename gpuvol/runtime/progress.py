"""A progress bar for draws, shown only when asked for.

A sampler moves the bar through a `ProgressCallback`. A pass over X does not know its share of the
draw, so it calls `rows_read` instead, which updates a count beside the bar.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

# It is called with the share of one draw that has just been completed.
ProgressCallback: TypeAlias = Callable[[float], object]

_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def silent(_: float) -> None:
    """Ignore a report of progress."""


_on_rows_read: ContextVar[ProgressCallback] = ContextVar("on_rows_read", default=silent)


def rows_read(count: int) -> None:
    """Add to the count of rows read, if this thread is showing a bar."""
    report = _on_rows_read.get()
    report(count)


@contextmanager
def progress_bar(n_draws: int, *, show: bool) -> Iterator[ProgressCallback]:
    """Show a bar while the block runs, if `show`, and yield the callback that moves it."""
    if not show:
        yield silent
        return
    from tqdm.auto import tqdm

    with tqdm(total=n_draws, desc="sampling", bar_format=_BAR_FORMAT, miniters=0) as bar:
        n_rows_read = 0.0

        def count_rows(count: float) -> None:
            nonlocal n_rows_read
            n_rows_read += count
            bar.set_postfix_str(f"{n_rows_read:,.0f} rows read", refresh=False)
            bar.update(0)  # This redraws the bar, but no more often than tqdm allows.

        def advance(share: float) -> None:
            bar.update(min(share, n_draws - bar.n))

        token = _on_rows_read.set(count_rows)
        try:
            yield advance
        finally:
            _on_rows_read.reset(token)
        bar.update(n_draws - bar.n)
