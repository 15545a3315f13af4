"""A progress bar, shown only when asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# Called with the share of one draw that has just been completed.
Report: TypeAlias = Callable[[float], object]


def silent(_: float) -> None:
    """Report to nobody."""


@contextmanager
def progress_bar(n_draws: int, *, show: bool) -> Iterator[Report]:
    if not show:
        yield silent
        return
    from tqdm.auto import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=n_draws, desc="sampling", bar_format=layout) as bar:
        yield lambda share: bar.update(min(share, n_draws - bar.n))
        bar.update(n_draws - bar.n)
