"""Recognize other libraries' objects without importing those libraries."""

import sys
from typing import Any

_SHARED_FLOATS = ("float16", "float32", "float64")
_DLPACK_CUDA, _DLPACK_CUDA_MANAGED = 2, 13


def is_instance(value: Any, module: str, name: str) -> bool:
    """A value cannot come from a module that is not loaded."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_lazy_array(value: Any) -> bool:
    """On disk, and read only as it is sliced."""
    if is_instance(value, "xarray", "DataArray"):
        return not getattr(value, "_in_memory", False)
    return is_instance(value, "zarr", "Array") or is_instance(value, "h5py", "Dataset")


def unwrapped(value: Any) -> Any:
    """The array inside an xarray, and a tensor in a form that can be shared."""
    if is_instance(value, "xarray", "DataArray") and (value.chunks or not is_lazy_array(value)):
        return value.data
    if is_instance(value, "torch", "Tensor"):
        is_shared = (
            not value.is_floating_point()
            or str(value.dtype).removeprefix("torch.") in _SHARED_FLOATS
        )
        return value.detach() if is_shared else value.detach().float()
    return value


def is_sparse(value: Any) -> bool:
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def is_on_gpu(value: Any) -> bool:
    if hasattr(type(value), "__dlpack_device__"):
        try:
            return value.__dlpack_device__()[0] in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED)
        except (TypeError, ValueError, BufferError):  # a dtype that DLPack has no code for
            pass
    return hasattr(value, "__cuda_array_interface__")
