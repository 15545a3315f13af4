"""Leave objects as they were when a change to them fails halfway."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def unchanged_on_error(*objects: object) -> Iterator[None]:
    """Restore the objects' attributes if the body raises. It must replace them, not mutate them."""
    states = [dict(vars(instance)) for instance in objects]
    try:
        yield
    except BaseException:
        for instance, state in zip(objects, states, strict=True):
            vars(instance).clear()
            vars(instance).update(state)
        raise
