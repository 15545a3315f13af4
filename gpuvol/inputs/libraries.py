"""Recognize other libraries' objects without importing those libraries."""

import sys
from typing import Any

_TORCH_FLOATS_IN_NUMPY = ("float16", "float32", "float64")
_SPARSE_CLASSES = ("sparray", "spmatrix")
_DLPACK_GPU_DEVICES = (2, 13)  # These are kDLCUDA and kDLCUDAManaged in dlpack.h.


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test for a class by name. If its module is not loaded, no value can be of that class."""
    cls = getattr(sys.modules.get(module), name, None)
    return cls is not None and isinstance(value, cls)


def is_lazy_array(value: Any) -> bool:
    """Say whether this is an array on disk, which is read only as it is sliced."""
    if is_instance(value, "xarray", "DataArray"):
        # xarray's own test is only for the host's memory.
        is_in_memory = getattr(value, "_in_memory", False) or is_on_gpu(value.variable._data)
        return not is_in_memory
    return is_instance(value, "zarr", "Array") or is_instance(value, "h5py", "Dataset")


def unwrapped(value: Any) -> Any:
    """Return the array inside an xarray, or a tensor that NumPy or CuPy can share.

    CuPy's sparse matrices become SciPy's, because only the CPU has kernels for sparse rows. Any
    other value is returned as it is, and so is an xarray that unwrapping would read from disk.
    """
    if any(is_instance(value, "cupyx.scipy.sparse", name) for name in _SPARSE_CLASSES):
        return value.get()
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
    return any(is_instance(value, "scipy.sparse", name) for name in _SPARSE_CLASSES)


def is_cudf(value: Any) -> bool:
    return any(is_instance(value, "cudf", name) for name in ("Series", "Index", "DataFrame"))


def is_dask(value: Any) -> bool:
    is_frame = any(is_instance(value, "dask.dataframe", name) for name in ("Series", "DataFrame"))
    return is_frame or is_instance(value, "dask.array", "Array")


def is_list_of_gpu_arrays(value: Any) -> bool:
    """Say whether a list or tuple holds arrays or scalars that are on a GPU, perhaps nested.

    Only one entry of each type is looked at, so that a long list of numbers costs little.
    """
    if not isinstance(value, list | tuple):
        return False
    examples = dict(zip(map(type, value), value, strict=True)).values()
    return any(is_on_gpu(entry) or is_list_of_gpu_arrays(entry) for entry in examples)


def is_on_gpu(value: Any) -> bool:
    """Say whether an array of any library is in a CUDA device's memory."""
    if hasattr(type(value), "__dlpack_device__"):
        try:
            device_type = value.__dlpack_device__()[0]
            return device_type in _DLPACK_GPU_DEVICES
        except (TypeError, ValueError, BufferError):
            pass  # DLPack has no code for this dtype.
    return hasattr(value, "__cuda_array_interface__")
