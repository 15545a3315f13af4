"""Catch a pandas Series that is in another order than the pool. All values are read by position."""

from typing import Any

from gpuvol.inputs.libraries import is_instance


def index_of(values: Any) -> Any:
    """Return the index of a pandas Series or frame, and None for anything else."""
    has_index = is_instance(values, "pandas", "Series") or is_instance(
        values, "pandas", "DataFrame"
    )
    return values.index if has_index else None


def _is_reordered(values: Any, expected: Any) -> bool:
    """Return whether the values' index has the expected labels, but in another order."""
    index = index_of(values)
    if index is None or expected is None or len(index) != len(expected):
        return False
    import pandas as pd

    expected = pd.Index(expected)
    if index.equals(expected):
        return False
    return bool(index.isin(expected).all() and expected.isin(index).all())


def _advice(name: str) -> str:
    return f"put it in their order with .loc, or pass {name}.to_numpy() if positions are meant"


def warnings_on_order(expected: Any, **arguments: Any) -> list[str]:
    """Return a warning for each argument whose index is the expected one in another order."""
    return [
        f"{name} has the rows' index in another order, and was read by position; {_advice(name)}"
        for name, values in arguments.items()
        if _is_reordered(values, expected)
    ]


def refuse_other_order(values: Any, expected: Any, name: str) -> None:
    if _is_reordered(values, expected):
        raise ValueError(f"{name} has the rows' index in another order; {_advice(name)}")
