"""Recognize other libraries' objects without importing those libraries."""

import sys
from typing import Any

_TORCH_FLOATS_IN_NUMPY = ("float16", "float32", "float64")
_DLPACK_GPU_DEVICES = (2, 13)  # These are kDLCUDA and kDLCUDAManaged in dlpack.h.


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test for a class by name. If its module is not loaded, no value can be of that class."""
    cls = getattr(sys.modules.get(module), name, None)
    return cls is not None and isinstance(value, cls)


def is_lazy_array(value: Any) -> bool:
    """Say whether this is an array on disk, which is read only as it is sliced."""
    if is_instance(value, "xarray", "DataArray"):
        return not getattr(value, "_in_memory", False)
    return is_instance(value, "zarr", "Array") or is_instance(value, "h5py", "Dataset")


def unwrapped(value: Any) -> Any:
    """Return the array inside an xarray, or a tensor that NumPy or CuPy can share.

    Any other value is returned as it is, and so is an xarray that unwrapping would read from disk.
    """
    if is_instance(value, "xarray", "DataArray"):
        wraps_dask = bool(value.chunks)
        if wraps_dask or not is_lazy_array(value):
            return value.data
    if is_instance(value, "torch", "Tensor"):
        dtype_name = str(value.dtype).removeprefix("torch.")
        if value.is_floating_point() and dtype_name not in _TORCH_FLOATS_IN_NUMPY:
            return value.detach().float()
        return value.detach()
    return value


def is_sparse(value: Any) -> bool:
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def is_on_gpu(value: Any) -> bool:
    """Say whether an array of any library is in a CUDA device's memory."""
    if hasattr(type(value), "__dlpack_device__"):
        try:
            device_type = value.__dlpack_device__()[0]
            return device_type in _DLPACK_GPU_DEVICES
        except (TypeError, ValueError, BufferError):
            pass  # DLPack has no code for this dtype.
    return hasattr(value, "__cuda_array_interface__")
