"""Find out what kind of object X is. This is done once, and no other file asks again.

`recognize` returns an `Input`, which opens X as a pool only when that is first needed.
"""

import inspect
import os
import re
import traceback
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np

from gpuvol.backends.readers import Reader
from gpuvol.inputs import checks
from gpuvol.inputs.libraries import is_instance, is_lazy_array, is_on_gpu, is_sparse, unwrapped
from gpuvol.inputs.open_pool import Kind, TableKind, chosen_backend, open_pool
from gpuvol.protocol import Pool
from gpuvol.sampling.plan import METHODS

# When pandas or Dask stores a frame's index as a column in Arrow, it gives it such a name.
STORED_INDEX = re.compile(r"__\w*index\w*__")


@dataclass(frozen=True)
class Input:
    """A caller's X, with its kind and where the work on it should be done."""

    kind: Kind
    data: Any
    names: list[Any] | None  # The columns' names, if X is a table or a frame.
    device: int | None  # Results go to this GPU. It is None, for the host, unless X is CuPy's.
    backend: str  # This is "auto", "numpy" or "cupy".
    cpu_only: bool  # Rows on the host must stay there.

    @property
    def is_table(self) -> bool:
        """Whether X is in memory, with named columns that may hold more than numbers."""
        return self.kind in get_args(TableKind)

    @cached_property
    def pool(self) -> Pool:
        """X as a matrix of real numbers. This raises an error if it is not one."""
        return open_pool(self.kind, self.data, self.backend, cpu_only=self.cpu_only)

    def deliver(self, result: Any) -> Any:
        """Return a host array in the memory that X came from."""
        return deliver(result, self.device)


def recognize(X: Any, backend: str | None = None, method: str = "auto") -> Input:
    """Recognize X, and check the names of the backend and the method.

    With no backend X stays where it is, which suits reading it once or only in part. The
    method "sequential" also keeps host rows off the GPU.
    """
    checks.one_of(method, METHODS, "method")
    cpu_only = backend is None or method == "sequential"
    device = X.device.id if is_instance(X, "cupy", "ndarray") else None
    backend = "auto" if backend is None else chosen_backend(backend)
    kind, data, names = _classify(unwrapped(X))
    return Input(
        kind=kind, data=data, names=names, device=device, backend=backend, cpu_only=cpu_only
    )


def _classify(X: Any) -> tuple[Kind, Any, list[Any] | None]:
    """Return the kind of X, its data in the form that this kind has, and its columns' names."""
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
    if hasattr(X, "columns"):  # A frame must keep its names, or a target would become a feature.
        table = _as_arrow(X)
        return "arrow", table, table.column_names
    return "array", checks.unmasked(checks.off_gpu(X)), None


def _as_arrow(X: Any) -> Any:
    """Convert any library's frame to an Arrow table, without a stored index."""
    import pyarrow as pa

    if hasattr(X, "to_arrow"):
        # Unless it is told not to, cuDF stores its index as a column that may have any name.
        may_store_index = _has_parameter(X.to_arrow, "preserve_index")
        table = X.to_arrow(preserve_index=False) if may_store_index else X.to_arrow()
    elif hasattr(X, "__arrow_c_stream__"):
        table = pa.table(X)
    else:
        raise TypeError(f"a {type(X).__name__} cannot be read; convert it to pandas or Arrow")
    index_columns = [name for name in table.column_names if STORED_INDEX.fullmatch(name)]
    return table.drop_columns(index_columns)


def _has_parameter(function: Any, name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except ValueError:  # A compiled function may have no signature.
        return False


def _mapped_npy(path: str | os.PathLike[str]) -> Any:
    """Map a .npy file into memory, without reading it."""
    if not os.fspath(path).lower().endswith(".npy"):
        raise TypeError(f"X is the text {path!r}; pass a matrix, or the path of a .npy file")
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as .npy ({error}); save it again") from None


def deliver(result: Any, device: int | None) -> Any:
    """Copy a host array to a GPU, or return it as it is if `device` is None."""
    if device is None:
        return result
    from gpuvol.backends.cuda.device import to_device

    return to_device(result, device).reshape(result.shape)


def deliver_predictions(predictions: Any, device: int | None) -> Any:
    """Do as `deliver` does, but give scikit-learn's scorers an array that their metrics can read.

    Other callers get a plain CuPy array, because `cupy.array` refuses a list of any subclass.
    """
    delivered = deliver(predictions, device)
    if device is None or not _is_called_by_scorer():
        return delivered
    from gpuvol.backends.cuda.device import ReadableOnHost

    return delivered.view(type=ReadableOnHost)


def _is_called_by_scorer() -> bool:
    """Look through the whole stack, since a pipeline may stand between the scorer and us."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return any(str(module).startswith("sklearn.metrics.") for module in modules)
