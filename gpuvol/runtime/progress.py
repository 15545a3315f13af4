"""A progress bar, shown only when asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

# Called with the share of one draw that has just been completed.
Report: TypeAlias = Callable[[float], object]


def silent(_: float) -> None:
    """Report to nobody."""


_on_read: ContextVar[Report] = ContextVar("on_read", default=silent)


def rows_read(count: int) -> None:
    """Keeps a bar alive through a pass, whose share of the draw is not known."""
    _on_read.get()(count)


@contextmanager
def progress_bar(n_draws: int, *, show: bool) -> Iterator[Report]:
    if not show:
        yield silent
        return
    from tqdm.auto import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=n_draws, desc="sampling", bar_format=layout, miniters=0) as bar:
        total = 0.0

        def count_rows(count: float) -> None:
            nonlocal total
            total += count
            bar.set_postfix_str(f"{total:,.0f} rows read", refresh=False)
            bar.update(0)

        token = _on_read.set(count_rows)
        try:
            yield lambda share: bar.update(min(share, n_draws - bar.n))
        finally:
            _on_read.reset(token)
        bar.update(n_draws - bar.n)
