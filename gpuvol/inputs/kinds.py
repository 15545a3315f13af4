"""Recognize other libraries' objects without importing those libraries."""

import sys
from typing import Any

_DLPACK_CUDA, _DLPACK_CUDA_MANAGED = 2, 13


def is_instance(value: Any, module: str, name: str) -> bool:
    """A value cannot come from a module that is not loaded."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "polars", "DataFrame")


def is_dask_frame(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame")


def is_arrow_table(value: Any) -> bool:
    return is_instance(value, "pyarrow", "Table") or is_instance(value, "pyarrow", "RecordBatch")


def is_structured(value: Any) -> bool:
    return is_instance(value, "numpy", "ndarray") and bool(value.dtype.names)


def is_sparse(value: Any) -> bool:
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def is_on_gpu(value: Any) -> bool:
    if hasattr(type(value), "__dlpack_device__"):
        try:
            return value.__dlpack_device__()[0] in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED)
        except (TypeError, ValueError, BufferError):  # a dtype that DLPack has no code for
            pass
    return hasattr(value, "__cuda_array_interface__")


def cupy_device(value: Any) -> int | None:
    """Results go back to the device of a CuPy array, and to the host for anything else."""
    return value.device.id if is_instance(value, "cupy", "ndarray") else None
