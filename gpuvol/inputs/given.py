"""X as the caller gave it, recognized once. No other file asks what kind of object X is."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np

from gpuvol.backends.readers import Reader
from gpuvol.inputs import checks
from gpuvol.inputs.kinds import is_instance, is_lazy_array, is_on_gpu, is_sparse, unwrapped
from gpuvol.inputs.pools import Kind, TableKind, chosen_backend, open_pool
from gpuvol.protocol import Pool
from gpuvol.sampling.plan import METHODS

STORED_INDEX = re.compile(r"__\w*index\w*__")  # the name that pandas or Dask gives it in Arrow


@dataclass(frozen=True)
class Given:
    kind: Kind
    data: Any
    names: list[Any] | None  # of the columns
    device: int | None  # where results go: that of a CuPy array, and else the host
    backend: str
    cpu_only: bool  # whether host rows must stay on the host

    @property
    def is_table(self) -> bool:
        """In memory, with columns that may hold more than numbers."""
        return self.kind in get_args(TableKind)

    @cached_property
    def pool(self) -> Pool:
        """X as a matrix. It knows the precision of each column."""
        return open_pool(self.kind, self.data, self.backend, cpu_only=self.cpu_only)

    def deliver(self, result: Any) -> Any:
        return deliver(result, self.device)


def recognize(X: Any, backend: str | None = None, method: str = "auto") -> Given:
    """With no backend X stays where it is, which suits reading it once or only in part."""
    cpu_only = checks.one_of(method, METHODS, "method") == "sequential" or backend is None
    device = X.device.id if is_instance(X, "cupy", "ndarray") else None
    backend = "auto" if backend is None else chosen_backend(backend)
    return Given(*_kind_data_and_names(unwrapped(X)), device, backend, cpu_only)


def _kind_data_and_names(X: Any) -> tuple[Kind, Any, list[Any] | None]:
    if isinstance(X, Reader):
        return "reader", X, None
    if is_instance(X, "dask.dataframe", "DataFrame"):
        return "dask frame", X, list(X.columns)
    if is_instance(X, "dask.array", "Array"):
        return "dask", X, None
    if is_instance(X, "pandas", "DataFrame"):
        return "pandas", X, list(X.columns)
    if is_instance(X, "polars", "LazyFrame"):
        X = X.collect()
    if isinstance(X, str | os.PathLike):
        X = _mapped_npy(X)
    if isinstance(X, np.ndarray) and X.dtype.names:
        return "records", X, list(X.dtype.names)
    if is_sparse(X):
        return "sparse", X, None
    if is_on_gpu(X):
        return "device", X, None
    if is_lazy_array(X):
        return "lazy", X, None
    if hasattr(X, "columns"):  # its names must be kept, or a target would become a feature
        table = _as_arrow(X)
        return "arrow", table, table.column_names
    return "array", checks.unmasked(X), None


def _as_arrow(X: Any) -> Any:
    import pyarrow as pa

    if not hasattr(X, "to_arrow") and not hasattr(X, "__arrow_c_stream__"):
        raise TypeError(f"a {type(X).__name__} cannot be read; convert it to pandas or Arrow")
    table = X.to_arrow() if hasattr(X, "to_arrow") else pa.table(X)
    return table.drop_columns(list(filter(STORED_INDEX.fullmatch, table.column_names)))


def _mapped_npy(path: str | os.PathLike[str]) -> Any:
    if not os.fspath(path).lower().endswith(".npy"):
        raise TypeError(f"X is the text {path!r}; pass a matrix, or the path of a .npy file")
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as .npy ({error}); save it again") from None


def deliver(result: Any, device: int | None) -> Any:
    if device is None:
        return result
    from gpuvol.backends.cuda.device import to_device

    return to_device(result, device).reshape(result.shape)
